"""Cut a Tucker model down to some of its indices, without the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mach_spark.decomposition.tucker.hooi import cut_down
from mach_spark.decomposition.tucker.ranks import working_ranks
from mach_spark.decomposition.tucker.rescaled import rescaled
from mach_spark.decomposition.window import Past
from mach_spark.engine.base import Engine
from mach_spark.models.base import Model
from mach_spark.models.tucker import TuckerModel
from mach_spark.models.tucker_form import Tucker, canonical, contracted, expanded, with_orthonormal
from mach_spark.tensor.norms import accuracy_of, energy


def shrink_tucker(engine: Engine, model: Model, kept: Sequence[np.ndarray], past: Past) -> Model:
    """Return the model of the `kept` indices of each mode, whose data `past` describes.

    The values there stay as they were, but for a change of scaling. No rank exceeds its mode's new
    length. The layout is left to the caller.
    """
    assert isinstance(model, TuckerModel)
    shape = tuple(map(len, kept))
    asked = zip(model.ranks, model.matrices, shape, strict=True)
    ranks = working_ranks(["all" if m is None else min(r, n) for r, m, n in asked], shape)
    form = contracted(model.core, model.matrices).at(kept)
    for mode in range(len(shape)):
        form, _ = with_orthonormal(form, mode)
    zeros = model.fit.missing == "zero"
    if past.rescaling is not None:
        form = rescaled(engine, form, past, model.layout.time_mode, zeros=zeros)
    norm = past.norm or model.fit.norm
    form = Tucker(form.core / norm, form.factors)
    if form.core.shape != ranks.working:
        form = cut_down(engine, form, ranks.working)

    accuracy = accuracy_of(energy(form.core), 1.0) if zeros else model.accuracy
    form = canonical(Tucker(form.core * norm, form.factors), ranks.uncompressed)
    core, matrices = expanded(form, ranks.uncompressed)
    fit = replace(model.fit, norm=norm, entries=past.entries, accuracy=accuracy)
    return replace(model, core=core, matrices=matrices, fit=fit)
