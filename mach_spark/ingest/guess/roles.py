"""Which column of a table holds its times, and which ones tell its series apart."""

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from mach_spark.ingest.guess.cadence import gaps
from mach_spark.ingest.guess.columns import STEPS, TIMES, Column, count_groups, groups
from mach_spark.tensor.arrow import is_text, strings

_FEWEST_STEPS = 16
# A column is a label if, without it, the distinct cells would be fewer by at least this factor.
_NEEDED = 1.2
REPEATED = 1.5  # rows for each cell, from which on a label is taken to be missing


def time_columns(columns: Sequence[Column]) -> list[Column]:
    """The best candidates for the time, best first. A guess is safe only if there is one."""
    dated = [column for column in columns if column.holds_dates]
    clocks = [column for column in columns if column.holds_clock_times]
    if len(dated) == len(clocks) == 1 and dated[0].distinct < clocks[0].distinct:
        return [joined([dated[0], clocks[0]])]
    if dated:
        # A column of days beside one of timestamps only repeats it.
        finest = max(column.distinct for column in dated)
        return _plainly_named([column for column in dated if 2 * column.distinct > finest])

    numeric = [column for column in columns if column.is_numeric and column.distinct > 1]
    timed = [column for column in numeric if (TIMES | STEPS) & set(column.words)]
    counting = [column for column in numeric if column.distinct >= _FEWEST_STEPS]
    for found in (
        [column for column in timed if column.holds_epochs],
        [column for column in timed if "".join(column.words) in TIMES],
        [column for column in timed if column.is_whole and "".join(column.words) in STEPS],
        [column for column in timed if column.is_evenly_spaced],
        [own for own in counting if own.is_evenly_spaced and not own.names_sources],
    ):
        if found:
            return _plainly_named(sorted(found, key=lambda column: -column.distinct))
    return []


def _plainly_named(columns: list[Column]) -> list[Column]:
    plain = [column for column in columns if "".join(column.words) in TIMES]
    return plain if len(plain) == 1 else columns


def joined(parts: Sequence[Column]) -> Column:
    """The column that `--modes` calls first+second."""
    name = "+".join(part.name for part in parts)
    text = [part.array.cast("string").fill_null(strings("")[0]) for part in parts]
    return Column(name, pc.binary_join_element_wise(*text, strings(" ")[0]))


def label_columns(columns: Sequence[Column], times: np.ndarray, *, events: bool) -> list[Column]:
    """The fewest of `columns` that tell the series apart: sources first, and metrics last.

    Rows that are `events` may repeat a cell, so their repeats say nothing about the labels.
    """
    rows = len(times)
    named = [own for own in columns if is_text(own.array.type) or own.names_sources]
    named = [own for own in named if not own.holds_dates and not own.holds_clock_times]
    labels = [
        own for own in named if 2 * own.distinct <= max(rows, 2) and len(own.array.drop_null())
    ]
    if not events:
        labels += _numbered([own for own in columns if own.is_whole], labels, groups([times], rows))

    # The shorter gaps show the rows' interval, even if a column such as a status splits a series.
    between = gaps(groups([own.codes for own in labels], rows), times)
    interval = max(1, int(np.quantile(between, 0.1))) if len(between) else 1
    steps = None if events else groups([times // interval], rows)
    labels.sort(key=lambda own: not (own.names_sources or own.names_metrics))
    for column in labels[::-1]:
        others = [own for own in labels if own is not column]
        if not _is_needed(column, others, steps):
            labels = others

    # The first rows may all be of one host, and so may a whole window.
    constant = [own for own in named if own.distinct == 1 and not own.array.null_count]
    for is_kind in (lambda own: own.names_sources), (lambda own: own.names_metrics):
        if not any(map(is_kind, labels)):
            labels += list(filter(is_kind, constant))[:1]
    return sorted(labels, key=lambda own: (own.names_metrics, not own.names_sources))


def _is_needed(column: Column, others: Sequence[Column], steps: np.ndarray | None) -> bool:
    keys = [own.codes for own in others]
    filled = [own.codes for own in others if not own.array.null_count]
    if count_groups([*filled, column.codes]) == count_groups(filled):  # such as a host's rack
        return False
    if steps is None or column.names_sources or column.names_metrics:
        return True  # Such series need not report at the same times.
    return count_groups([steps, *keys, column.codes]) >= _NEEDED * count_groups([steps, *keys])


def _numbered(whole: list[Column], labels: list[Column], instants: np.ndarray) -> list[Column]:
    """Columns of whole numbers that tell apart the rows of an instant, each number in most."""
    found: list[Column] = []
    keys = [instants, *(own.codes for own in labels)]
    while REPEATED * (cells := count_groups(keys)) < len(instants):
        few = [own for own in whole if 1 < own.distinct <= 2 * len(instants) / cells]
        splits = [count_groups([*keys, own.codes]) / cells for own in few]
        merits = [
            (split**2 / own.distinct, -place)
            for place, (own, split) in enumerate(zip(few, splits, strict=True))
            if split >= max(REPEATED, own.distinct / 2)
        ]
        if not merits:
            break
        found.append(few[-max(merits)[1]])
        keys.append(found[-1].codes)
    return found
