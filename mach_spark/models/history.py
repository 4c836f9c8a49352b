"""What a model remembers of the windows that it was made from."""

from dataclasses import dataclass

import numpy as np

from mach_spark.models.last_cells import LastCells
from mach_spark.storage.stored_format import Header, NamedTables, from_record, to_record
from mach_spark.tensor.arrow import table_of, to_numpy

# These keys are in model.json and in `--json`. They are a format, and must stay.
_CHANGE_KEYS = ("time", "before", "after")


@dataclass(frozen=True)
class RankChange:
    """An update changed a model's ranks from `before` to `after`, to keep its `max_error`.

    `time` is the step at which a new pattern appears, or the window's first if no rank rose.
    """

    time: str
    before: tuple[int, ...]
    after: tuple[int, ...]

    def describe(self) -> str:
        before, after = (",".join(map(str, ranks)) for ranks in (self.before, self.after))
        return f"{before} to {after} at {self.time}"

    def to_json(self) -> Header:
        return to_record(self, _CHANGE_KEYS)


@dataclass(frozen=True, eq=False)
class History:
    """What updates carry forward: what forgetting has left of each step, and who came when."""

    weights: np.ndarray  # for each step; NaN for one that has had no data
    latest: tuple[np.ndarray, ...]  # for each mode, each label's last step or -1; empty for time
    watermark: int  # A series without a last cell has no data after this step.
    last_cells: LastCells | None = None
    rank_changes: tuple[RankChange, ...] = ()
    expired: bool = False  # whether steps before the first have been dropped

    @property
    def seen(self) -> np.ndarray:
        """The mask of the steps that have had data."""
        return ~np.isnan(self.weights)


def dump_history(history: History, header: Header, tables: NamedTables) -> None:
    """Add a history to a model's files."""
    record: Header = {"horizon": history.watermark, "expired": history.expired}
    record["rank_changes"] = [change.to_json() for change in history.rank_changes]
    header["history"] = record
    tables["weights"] = table_of({"weight": history.weights})
    for number, latest in enumerate(history.latest, 1):
        tables[f"latest-{number}"] = table_of({"step": latest})
    if history.last_cells is not None:
        history.last_cells.dump(record, tables)


def parse_history(header: Header, tables: NamedTables) -> History | None:
    """Return the history of a stored model, if it has one."""
    if "weights" not in tables:
        return None
    weights = to_numpy(tables["weights"]["weight"])
    numbers = range(1, len(header["shape"]) + 1)
    latest = tuple(to_numpy(tables[f"latest-{number}"]["step"]) for number in numbers)
    if (record := header.get("history")) is None:  # as release 0.1 stored it
        return History(weights, latest, len(weights) - 1)
    changes = tuple(from_record(RankChange, one, _CHANGE_KEYS) for one in record["rank_changes"])
    last_cells = LastCells.parse(record, tables)
    expired = record.get("expired", False)
    return History(weights, latest, record["horizon"], last_cells, changes, expired)
