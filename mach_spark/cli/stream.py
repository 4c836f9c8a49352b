from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.stream import stream
from mach_spark.cli import score, shared, update
from mach_spark.monitor.score_store import dump_scores
from mach_spark.storage.stored_format import to_record

REQUIRED = ("directory", "model", "checkpoint")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", nargs="?", metavar="DIR", help="where whole files of Parquet or text arrive")
    add("--model", metavar="MODEL", help="the model to score against and to keep current")
    add("--checkpoint", metavar="DIR", help="where the stream remembers the files it has handled")
    add("--output", metavar="DIR", help="for the scores (default: CHECKPOINT/scores)")
    add("--once", action="store_true", help="handle the files that are there, then exit")
    add("--max-files", metavar="N", help="in one batch (default: all that are new)")
    add("--interval", metavar="SECONDS", help="between looks for new files (default: 5)")
    score.add_scoring(parser)
    update.add_folding(parser)
    update.add_retention(parser)
    shared.add_sampling(parser, "auto")
    shared.add_reading(parser)
    shared.add_engine(parser)


def run(directory: str, model: str, **options: Any) -> shared.Outcome:
    done = stream(directory, model=model, **options)
    record = to_record(
        done, ("warnings", "output", "batches", "files", "entries", "sampled", "late")
    )
    record |= {"model": model, "scores": done.scores and dump_scores(done.scores)}
    record |= {"shape": done.model.shape, "accuracy": done.model.accuracy}
    record["rank_changes"] = [change.to_json() for change in done.rank_changes]
    if done.scores is None:
        lines = [*shared.warned(done.warnings), f"Nothing is new in {directory}"]
        return shared.Outcome(record, lines)
    rows = [
        ("batches", f"{done.batches:,}, of {words.plural(done.files, 'file')}"),
        ("folded in", f"{done.entries:,} entries"),
        *(("ranks", change.describe()) for change in done.rank_changes),
        *update.state(done.model, done.late),
    ]
    lines = [
        *shared.warned(done.warnings),
        f"Wrote {done.output} and updated {model}",
        *shared.aligned(rows),
    ]
    return shared.Outcome(record, [*lines, *score.summary(done.scores)])
