"""What a model remembers of its updates."""

from dataclasses import dataclass

import numpy as np

from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.arrow import table_of, to_numpy


@dataclass(frozen=True, eq=False)
class History:
    """What updates carry forward: what forgetting has left of each step, and who came when."""

    weights: np.ndarray  # for each step; NaN for one that has had no data
    latest: tuple[np.ndarray, ...]  # for each mode, each label's last step or -1; empty for time


def dump_history(history: History, tables: NamedTables) -> None:
    tables["weights"] = table_of({"weight": history.weights})
    for number, latest in enumerate(history.latest, 1):
        tables[f"latest-{number}"] = table_of({"step": latest})


def parse_history(header: Header, tables: NamedTables) -> History | None:
    if "weights" not in tables:
        return None
    numbers = range(1, len(header["shape"]) + 1)
    latest = tuple(to_numpy(tables[f"latest-{number}"]["step"]) for number in numbers)
    return History(to_numpy(tables["weights"]["weight"]), latest)
