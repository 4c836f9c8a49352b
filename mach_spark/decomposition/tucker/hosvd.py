"""The higher-order SVD (De Lathauwer, De Moor and Vandewalle, 2000)."""

from collections.abc import Collection, Sequence

import numpy as np

from mach_spark.distributed.matrix import leading_vectors
from mach_spark.distributed.projection import core_of, project
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.tucker_form import Tucker


def hosvd(tensor: Tensor, ranks: Sequence[int], uncompressed: Collection[int] = ()) -> Tucker:
    factors = hosvd_factors(tensor, ranks, uncompressed)
    return Tucker(core_of(tensor, factors), factors)


def hosvd_factors(
    tensor: Tensor,
    ranks: Sequence[int],
    uncompressed: Collection[int] = (),
    *,
    skip: int = -1,
) -> list[np.ndarray]:
    """The leading left singular vectors of each unfolding; no real ones for mode `skip`.

    An uncompressed mode gets a factor that loses nothing of the tensor's projection on the rest.
    """
    factors = [
        np.eye(length, rank)
        if mode == skip or mode in uncompressed
        else leading_vectors(tensor, mode, rank)
        for mode, (length, rank) in enumerate(zip(tensor.shape, ranks, strict=True))
    ]
    tensor.drop_tiles()
    for mode in uncompressed:
        if mode != skip and ranks[mode] < tensor.shape[mode]:
            [projection] = project(tensor, factors, [mode])
            factors[mode] = projection.left_singular(ranks[mode])
            projection.release()
    return factors
