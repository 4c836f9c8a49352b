"""Read what a report shows, and write it whole or not at all."""

from typing import Any

from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.io.access import PathLike
from mach_spark.io.output import publishing
from mach_spark.monitor.report.heat import survey_scores
from mach_spark.monitor.scores import read_scores
from mach_spark.options import RunOptions, refuse_unknown, take
from mach_spark.runtime import running
from mach_spark.tucker.compare import compare
from mach_spark.tucker.model import Model
from mach_spark.tucker.store import as_model


def report(
    model: Model | PathLike,
    output: PathLike,
    *,
    scores: PathLike | None = None,
    against: Model | PathLike | None = None,
    **keywords: Any,
) -> None:
    """Draw a model in one HTML file that needs no network.

    `scores` is a directory that `score` or `stream` wrote, and `against` a second model to compare
    with. Other keywords are engine, master, memory and overwrite.
    """
    from mach_spark.monitor.report.page import Comparison, Scored, render

    options = take(RunOptions, keywords)
    refuse_unknown(keywords)
    with running(options, model, output, scores, against) as runtime:
        name = None if isinstance(model, Model) else runtime.locate(model).name
        model, scored, comparison = as_model(model, runtime), None, None
        if against is not None:
            other = as_model(against, runtime)
            comparison = Comparison(other, compare(model, other))
        with publishing(runtime.locate(output), overwrite=options.overwrite) as partial:
            if scores is not None:
                directory = runtime.locate(scores)
                summary = read_scores(directory)
                if foreign := [mode for mode in summary.per if mode not in model.modes]:
                    raise InputError(
                        f"the scores {directory} are per {foreign[0]!r}, and the model's modes "
                        f"are {', '.join(model.modes)}; give the model that made them"
                    )
                with step("reading the scores"):
                    scored = Scored(summary, *survey_scores(directory, summary))
            with step("drawing the report"):
                partial.write_bytes(render(model, name, scored, comparison).encode())
