"""Standardize a scanned tensor by the moments that its scan has gathered."""

import math
from dataclasses import replace

import numpy as np

from mach_spark.distributed.scan import ScanOptions, ScanResult, Slices, cached_as_asked, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import FLOAT, Shape
from mach_spark.tensor.layout import Scaling
from mach_spark.tensor.moments import Moments, table_shape
from mach_spark.tensor.norms import norm


def check_scaling_memory(engine: Engine, table: Shape) -> None:
    tables = 16 * (engine.budget.slots + 1) if engine.shares_memory else 24
    nbytes = FLOAT * tables * math.prod(table)
    engine.budget.check_memory(nbytes, "`--standardize`", "standardize by fewer modes")


def fit_scaling(tensor: Tensor, modes: tuple[int, ...]) -> Scaling:
    """By a scan of its own."""
    check_scaling_memory(tensor.engine, table := table_shape(tensor.shape, modes))
    found = scan(tensor.engine, tensor.blocks, tensor.shape, ScanOptions(moments=table))
    return _scaling_of(found.summary.moments or Moments.empty(table), modes)[0]


def _scaling_of(moments: Moments, modes: tuple[int, ...]) -> tuple[Scaling, float]:
    """Also: the norm of the values once they are scaled."""
    counts, low, high, above, spread = moments
    low, high = (np.where(counts > 0, bound, 0.0) for bound in (low, high))
    mean, deviation = low + above, spread / np.sqrt(np.maximum(counts, 1))
    # Averaging equal readings leaves differences in the last bits, which are no variation.
    varies = (high - low > 8 * np.spacing(np.abs(mean))) & (deviation > 0)
    scale, rounding = np.where(varies, deviation, 1.0), mean - low - above
    scaled_norm = norm(np.hypot(spread, np.sqrt(counts) * rounding) / scale)
    return Scaling(modes, mean, scale, counts, varies), scaled_norm


def standardized(
    found: ScanResult, modes: tuple[int, ...], options: ScanOptions
) -> tuple[ScanResult, Scaling]:
    """What a scan of the standardized tensor would find. Only a sample takes a further scan.

    The slices for the detector stay in the data's own units.
    """
    tensor, summary = found.tensor, found.summary
    assert summary.moments is not None
    scaling, scaled_norm = _scaling_of(summary.moments, modes)
    blocks = tensor.blocks.map(scaling.apply)
    # The few passes that follow a start from slices scale blocks for less than keeping them costs.
    blocks = blocks if options.start else cached_as_asked(blocks, options)
    if options.sampler is not None or options.largest:
        again = scan(tensor.engine, blocks, tensor.shape, replace(options, slices=None))
        again.summary.slices = summary.slices
        return replace(again, reads=found.reads + 1), scaling

    def scaled(parts: list[Block], slices: Slices | None) -> list[Block]:
        if slices is None:
            return []
        mode, wanted = slices
        indices = [np.arange(length) for length in scaling.mean.shape]
        own = scaling.at([*indices[:mode], wanted, *indices[mode + 1 :]])
        return [own.apply(part) for part in parts]

    summary = replace(
        summary,
        norm=scaled_norm,
        start=scaled(summary.start, options.start),
    )
    tensor = replace(tensor, blocks=blocks, norm=scaled_norm)
    return replace(found, tensor=tensor, summary=summary), scaling
