"""When leaving out malformed rows is safe to advise, and the warning for when it did harm."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.engine.progress import log
from mach_spark.tensor.arrow import to_arrow

# Of the labels in skipped rows, this many for each mode are followed to see whether they remain.
MOST_FOLLOWED = 10_000

# What is wrong with a value: the rest of a sentence that starts with it. A function is given the
# value as an array of one, and also says whether the column's other values may be trusted.
Complaint = str | Callable[[pa.Array], tuple[str, bool]]


def explained(complaint: Complaint, value: pa.Array) -> tuple[str, bool]:
    return (complaint, True) if isinstance(complaint, str) else complaint(value)


def way_out(bad: int, rows: int, lost: Sequence[str], *, harmless: bool) -> str:
    """The end of a message about the first of `bad` malformed rows among some `rows`.

    `lost` are the labels that have only such rows. A fault is not `harmless` if it suggests that
    the other rows are misread.
    """
    if lost:
        return f"all the rows of {words.some(lost)} here are malformed, so correct them"
    if bad > max(1, min(3, rows // 10), rows // 100) or bad == rows:
        return (
            f"there are faults in {bad:,} of {words.plural(rows, 'row')} read, so correct the table"
        )
    return "correct the row" + ", or pass `--bad-rows skip`" * harmless


def only_in_bad_rows(
    columns: Mapping[str, pa.Array], bad: np.ndarray, others: Mapping[str, Sequence[str]] = {}
) -> list[str]:
    """The labels that several bad rows have and no good one, in words.

    `others` are the labels of further bad rows.
    """
    import pyarrow.compute as pc

    lost = []
    for name, column in columns.items():
        text = column.cast(pa.string())
        more = to_arrow(np.array(others.get(name, ()), object))
        counts = pc.value_counts(pa.concat_arrays([text.filter(to_arrow(bad)), more]).drop_null())
        labels = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
        gone = labels.filter(pc.invert(pc.is_in(labels, text.filter(to_arrow(~bad)))))
        lost += [f"{name} {label[:80]!r}" for label in gone[:100].to_pylist() if label]
    return lost


def warn_of_lost(name: str, labels: Iterable[object]) -> list[str]:
    """Log the labels of a mode that skipping has removed, and return the same as a note."""
    lost = sorted(repr(str(label)[:80]) for label in labels)
    if not lost:
        return []
    note = f"--bad-rows skip left out every row of {name} {words.some(lost)}"
    log.warning("%s", note)
    return [note]
