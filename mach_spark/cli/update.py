from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.update import update
from mach_spark.cli import shared
from mach_spark.models.align import listed
from mach_spark.models.base import Model
from mach_spark.monitor.update import UpdateResult
from mach_spark.storage.stored_format import to_record

REQUIRED = ("model", "data")


def configure(parser: ArgumentParser) -> None:
    shared.add_model(parser)
    shared.add_input(parser)
    add_folding(parser)
    shared.add_sampling(parser, "auto")
    add = parser.add_argument_group("as given to score").add_argument
    add("--threshold", metavar="X", help="so that the same incidents stay open")
    add("--normal-after", metavar="STEPS|12h", help="which the model then remembers")
    shared.add_reading(parser)
    shared.add_engine(parser)


def add_folding(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--forget", metavar="1.0", help="each new window multiplies the past's weight by this"
    )
    parser.add_argument(
        "--max-rank", metavar="N", help="how far ranks may rise to keep the model's --max-error"
    )


def add_retention(parser: ArgumentParser) -> None:
    what = "drop older steps, scores and retired hosts (default: keep all)"
    parser.add_argument("--keep", metavar="STEPS|30d", help=what)


def run(model: str, data: str, **options: Any) -> shared.Outcome:
    result = update(model, data, **options)
    now = result.model
    record = to_record(result, ("entries", "late", "steps", "sampled", "new_labels", "notes"))
    record |= {"model": model, "shape": now.shape, "ranks": now.ranks, "accuracy": now.accuracy}
    change = result.rank_change
    record |= {"waiting": result.waiting, "rank_change": change and change.to_json()}
    heading = f"Updated {model}" if result.changed else f"Nothing is new, so {model} is unchanged"
    return shared.Outcome(record | {"updates": now.fit.updates}, [heading, *summary(result)])


def summary(result: UpdateResult) -> list[str]:
    rows = [("folded in", f"{result.entries:,} entries in {words.plural(result.steps, 'step')}")]
    if result.new_labels:
        rows.append(("new", listed(result.new_labels)))
    if result.rank_change:
        rows.append(("ranks", result.rank_change.describe()))
    return [*shared.aligned(rows + state(result.model, result.late)), *shared.noted(result.notes)]


def state(model: Model, late: int) -> list[tuple[str, str]]:
    return [
        *[("left out", f"{late:,} entries, as late or repeated")] * bool(late),
        ("tensor", shared.described(model.shape, model.modes)),
        ("accuracy", f"{model.accuracy:.4f}" + " (an estimate)" * model.estimated),
    ]
