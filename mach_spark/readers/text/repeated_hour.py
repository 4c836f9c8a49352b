"""Tell apart, by the order of a file's rows, the two hours that autumn's clocks show alike."""

import numpy as np
import pyarrow as pa

from mach_spark.tensor.arrow import to_arrow, to_numpy
from mach_spark.tensor.time_grid import DAY

# A file is in order if its time goes one way this many times as often as the other.
_MOSTLY = 3


class RepeatedHour:
    """Holds back a file's rows in such hours until all of it has been seen."""

    def __init__(self, time: str) -> None:
        self._time = time
        self._held: list[pa.Table] = []
        self._delays: list[np.ndarray] = []
        self._last = np.zeros(0, np.int64)
        self._rises = self._falls = 0

    def hold(self, table: pa.Table, repeats_after: np.ndarray) -> pa.Table:
        """The rows whose time is clear. The others have the first of their two times."""
        twice = repeats_after > 0
        times = np.r_[self._last, to_numpy(table[self._time]).view(np.int64)[~twice]]
        self._rises += int(np.sum(times[1:] > times[:-1]))
        self._falls += int(np.sum(times[1:] < times[:-1]))
        self._last = times[-1:]
        if not twice.any():
            return table
        self._held.append(table.filter(to_arrow(twice)))
        self._delays.append(repeats_after[twice])
        return table.filter(to_arrow(~twice))

    def release(self, series: list[str]) -> tuple[pa.Table, np.ndarray] | None:
        """The rows held, with their true times, and which of them the order has not settled.

        A series' clock must turn back exactly once within the hour, or show one time twice.
        """
        if not self._held:
            return None
        import pandas as pd

        table = pa.concat_tables(self._held)
        series = [name for name in series if name in table.column_names]
        first = to_numpy(table[self._time]).view(np.int64)
        ascending, descending = (
            self._rises > _MOSTLY * self._falls,
            self._falls > _MOSTLY * self._rises,
        )
        clock = pd.Series(-first if descending else first)
        turned, settled = np.zeros(len(table), bool), np.zeros(len(table), bool)
        groupings = [[first // DAY, *(table[name].to_pandas() for name in series)]]
        if not (self._rises and self._falls):  # All series share one clock.
            groupings.append([first // DAY])
        for keys in groupings if ascending or descending else ():
            change = clock.groupby(keys, observed=True).diff()
            pair = clock.groupby(keys, observed=True).transform("size") == 2
            turns = ((change < 0) | ((change == 0) & pair & (len(keys) > len(series)))).groupby(
                keys, observed=True
            )
            once = (turns.transform("sum") == 1).to_numpy()
            turned, settled = np.where(once, turns.cumsum() > 0, turned), settled | once
        times = first + np.concatenate(self._delays) * (settled & (turned != descending))
        position = table.schema.get_field_index(self._time)
        column = to_arrow(times).view(table[self._time].type)
        return table.set_column(position, self._time, column), ~settled
