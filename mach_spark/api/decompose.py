"""The main job: data in, model out."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

from mach_spark.decomposition.solvers import fit_model
from mach_spark.engine.base import Engine, ForcedRoutes
from mach_spark.ingest.open import open_tensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import MODEL, Model, write_model
from mach_spark.monitor.last_buckets import with_last_cells
from mach_spark.options.checks import from_keywords
from mach_spark.options.fit import FitOptions
from mach_spark.options.keywords import JobKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.readers.registry import file_bytes
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import check_output


@documented
def decompose(
    data: Any,
    ranks: int | str | Iterable[int | str | None] | Mapping[str, int | str] | None = None,
    *,
    output: PathLike | None = None,
    kind: str | None = "tucker",
    non_negative: bool | None = False,
    wavelet: str | None = None,
    max_error: float | None = None,
    quantize: bool | None = False,
    method: str | None = "refined",
    p: float | str | None = None,
    seed: int | None = 0,
    missing: str | None = None,
    penalty: float | str | None = "auto",
    max_scans: int | None = None,
    svd: str | None = "auto",
    mode_product: str | None = "auto",
    detector: bool | None = True,
    **options: Unpack[JobKeywords],
) -> Model:
    """Fit a Tucker or CP model, and save it if `output` is given.

    Parameters
    ----------
    data
        A path, a glob or a list of paths, in any format of docs/input.md; a pandas, Polars, Arrow
        or Spark table; an xarray object; or a dense or SciPy sparse array.
    ranks
        A number for each mode, one number for all modes, or a dict by mode name. "all" leaves a
        mode uncompressed. "auto", the default, keeps the components that stand out from the noise.
    output
        The directory to save the model in.
    kind
        "tucker", or "cp" for a sum of components with one pattern in each mode. For CP, `ranks` is
        one number.
    non_negative
        Keep all factors, and the core, at zero or above, so that components only add up.
    wavelet
        Such as "haar" or "db4": leave time uncompressed, and keep only its large coefficients.
    max_error
        In place of `ranks`: choose small ranks that reach this relative error. With `wavelet` it
        decides which coefficients are dropped, and may stand beside `ranks`.
    quantize
        With `max_error`: round a Tucker model to the fewest bytes that keep that error, as measured
        on the data. `ranks` are then upper limits, and no detector is stored.
    method
        "refined" starts from the sample and goes on with exact passes. "hooi" and "hosvd" are
        MACH as published (Tsourakakis, SDM 2010).
    p
        The share of entries to sample, or "auto". 1 is the exact method. Default: 0.1, or less
        where the sample only starts a large fit.
    seed
        Of the sample, and of the random starts of CP and non-negative fits.
    missing
        What absent cells mean: "zero" (the default), or "ignore" to fit the present ones alone.
    penalty
        With `missing="ignore"`: how hard the model is shrunk. "auto" takes what does best on cells
        that are held out, and a number skips that search.
    max_scans
        The most scans of the data. Default: 10, or for CP and non-negative fits as many as gain.
        With 1, the accuracy is an estimate.
    svd
        "mllib" forces Spark's distributed computeSVD.
    mode_product
        "join" forces keyed joins with reduceByKey.
    detector
        Whether to learn what is normal too. A model without that learns it from the data that it
        first scores.

    Returns
    -------
    Model
        With an (I_n, r_n) factor for each mode, and a core of the shape `ranks` or CP's weights.

    Raises
    ------
    InputError
        For bad arguments or data.

    Examples
    --------
    >>> x = np.einsum("i,j,k->ijk", *np.random.default_rng(0).random((3, 20)))
    >>> model = mach_spark.decompose(x, ranks=(1, 1, 1))
    >>> model.core.shape, model.factors[0].shape, round(model.accuracy, 3)
    ((1, 1, 1), (20, 1), 1.0)
    >>> mach_spark.decompose(x, 1, kind="cp", non_negative=True)
    <non-negative CP model of 20 x 20 x 20 (i1, i2, i3), rank 1, accuracy 1.0000>
    """
    fitting = from_keywords(FitOptions, locals())
    table, run = from_keywords(TableOptions, options), from_keywords(RunOptions, options)
    forced = ForcedRoutes(mllib=fitting.svd == "mllib", join=fitting.mode_product == "join")
    started = time.perf_counter()
    with start_runtime(run, data, output, forced=forced) as runtime:
        location = None if output is None else runtime.locate(output)
        if location is not None:
            check_output(location, overwrite=run.overwrite, marker=MODEL.marker)
        with open_tensor(runtime, data, table) as source:
            model = _fit(runtime.engine, source, fitting)
        if fitting.quantize:
            model = replace(model, fit=replace(model.fit, input_bytes=file_bytes(runtime, data)))
        model = replace(model, fit=replace(model.fit, seconds=time.perf_counter() - started))
        if location is not None:
            write_model(model, location, overwrite=run.overwrite)
    return model


def _fit(engine: Engine, source: TensorSource, options: FitOptions) -> Model:
    """Fit a model. The detector's many modules are imported only if one is wanted."""
    if options.quantize:  # It keeps nothing for later windows, which would outweigh it.
        return fit_model(engine, source, options, None)[0]
    if options.detector and source.layout.has_steps:
        from mach_spark.monitor.training import train

        return train(engine, source, options)
    model, loaded = fit_model(engine, source, options, None)
    return with_last_cells(model, source, loaded)
