"""Read what a report shows, and write it whole or not at all."""

from typing import Unpack

from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.models.base import Model
from mach_spark.models.compare import compare
from mach_spark.models.store import as_model
from mach_spark.monitor.score_store import batches_in
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import RunKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import publishing


@documented
def report(
    model: Model | PathLike,
    output: PathLike,
    *,
    scores: PathLike | None = None,
    against: Model | PathLike | None = None,
    **options: Unpack[RunKeywords],
) -> None:
    """Draw a model, and its scores, in one HTML file that needs no network.

    Parameters
    ----------
    model
        A model, or its directory.
    output
        The file to write.
    scores
        A directory that `score`, `stream` or `detect` wrote.
    against
        A second model to compare with, such as the exact one.

    Examples
    --------
    >>> model = mach_spark.decompose(np.random.default_rng(0).random((4, 5, 6)), (2, 2, 2))
    >>> mach_spark.report(model, "report.html")
    >>> f"{model.accuracy:.1%}" in Path("report.html").read_text(encoding="utf-8")
    True
    """
    from mach_spark.report.page import Comparison, read_section, render

    run = from_keywords(RunOptions, options)
    with start_runtime(run, model, output, scores, against) as runtime:
        name = None if isinstance(model, Model) else runtime.locate(model).name
        model, scored, comparison = as_model(model, runtime), None, None
        if against is not None:
            other = as_model(against, runtime)
            comparison = Comparison(other, compare(model, other))
        with publishing(runtime.locate(output), overwrite=run.overwrite) as partial:
            if scores is not None:
                directory = runtime.locate(scores)
                with step("reading the scores"):
                    scored = read_section(batches_in(directory) or [directory])
                if foreign := [mode for mode in scored.summary.per if mode not in model.modes]:
                    raise InputError(
                        f"the scores {directory} are per {foreign[0]!r}, and the model's modes "
                        f"are {', '.join(model.modes)}; give the model that made them"
                    )
            with step("drawing the report"):
                partial.write_bytes(render(model, name, scored, comparison).encode())
