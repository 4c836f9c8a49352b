"""What the detector takes as normal, which is stored with a model.

This module only holds and stores the state; `monitor.detector` gives it its meaning. All of it is
in the data's own units or the detector's own scale, so refitting the model leaves it valid.
"""

# ruff: noqa: RUF009 (`array` makes a dataclass field, not a shared default)

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.storage.layouts import cells_array, cells_table
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.arrow import one_chunk, to_arrow, to_numpy

VERSION = 2  # of the detector's state. `Residuals` is version 1.
NEVER = -(1 << 60)  # in place of a step
MOST_CULPRITS = 3


def array(axes: str, start: float = 0, dtype: type = np.float32) -> Any:
    """A field of `Arrays`, with a letter for each axis and the value that it starts at."""
    return field(metadata={"axes": axes, "start": start, "dtype": dtype})


def step_array(axes: str) -> Any:
    """A field of `Arrays` that holds steps."""
    return array(axes, NEVER, np.int64)


@dataclass(eq=False)
class Arrays:
    """Arrays that share named axes, so that they can be cut, widened and stored together.

    The axes are h for hosts, m for a host's series, c for the same if their correlation is kept,
    k for terms, a for moving averages, f for those in a forecast, r for the fleet's patterns, p for
    the paths to an alert, v for the present and the former normal, n for the rows of a list and b
    for culprits.
    """

    def _arrays(self) -> Iterator[tuple[str, str, np.ndarray]]:
        return ((own.name, own.metadata["axes"], getattr(self, own.name)) for own in fields(self))

    @classmethod
    def blank(cls, **sizes: int) -> Self:
        specs = {own.name: own.metadata for own in fields(cls)}
        return cls(
            **{
                name: np.full([sizes[axis] for axis in spec["axes"]], spec["start"], spec["dtype"])
                for name, spec in specs.items()
            }
        )

    @classmethod
    def joined(cls, parts: list[Self], axis: str) -> Self:
        """The parts one after another along an axis that all arrays have."""
        return cls(
            **{
                name: np.concatenate([getattr(part, name) for part in parts], axes.index(axis))
                for name, axes, _ in parts[0]._arrays()
            }
        )

    @property
    def sizes(self) -> dict[str, int]:
        return {
            a: n for _, axes, own in self._arrays() for a, n in zip(axes, own.shape, strict=True)
        }

    @property
    def nbytes(self) -> int:
        return sum(own.nbytes for _, _, own in self._arrays())

    def take(self, axis: str, index: np.ndarray) -> Self:
        """A copy with some indices of an axis that all arrays have."""
        return type(self)(
            **{name: own.take(index, axes.index(axis)) for name, axes, own in self._arrays()}
        )

    def later_by(self, steps: int) -> Self:
        """A copy in which all steps have moved."""
        names = [own.name for own in fields(self) if own.metadata["start"] == NEVER]
        old = {name: getattr(self, name) for name in names}
        return replace(self, **{name: own + steps * (own != NEVER) for name, own in old.items()})

    def put(self, part: Self, **places: np.ndarray) -> None:
        """Write `part` at these indices of some axes. An array that is empty here stays so."""
        for name, axes, own in self._arrays():
            if own.size:
                spans = zip(axes, own.shape, strict=True)
                own[np.ix_(*(places.get(a, np.arange(n)) for a, n in spans))] = getattr(part, name)


@dataclass(eq=False)
class Memory(Arrays):
    """What is normal for each host's series, and what the host did last."""

    # Each series' own scale, and how much of it has been seen.
    centre: np.ndarray = array("hm", np.nan, np.float64)
    scale: np.ndarray = array("hm", 1, np.float64)
    floor: np.ndarray = array("hm")  # the least deviation of a term
    count: np.ndarray = array("hm")  # the weight of the steps behind `mean` and `variance`
    wait: np.ndarray = array("hm", 1)  # steps still to be seen before it is judged

    # What the terms are computed from.
    loadings: np.ndarray = array("hmr")
    forecast: np.ndarray = array("fhm")
    averages: np.ndarray = array("ahm")
    calm_averages: np.ndarray = array("ahm")  # as they would be without plain faults
    heard: np.ndarray = step_array("hm")  # the last step with a value
    resumed: np.ndarray = step_array("hm")  # the last step that ended a long gap

    # The terms' usual values.
    mean: np.ndarray = array("khm")
    variance: np.ndarray = array("khm", 1)
    correlation: np.ndarray = array("khcc")
    pending: np.ndarray = array("khcc")  # sums of products that `correlation` has yet to take in
    pending_steps: np.ndarray = array("h")

    # The usual evidence against each host.
    steps: np.ndarray = array("h")  # the weight of the steps behind these and `correlation`
    usual: np.ndarray = array("ph")
    spread: np.ndarray = array("ph")
    bar: np.ndarray = array("h", 1)  # above 1 for a host that is often in alert
    ceiling: np.ndarray = array("h", 4)  # the spike that the host reaches in many blocks
    smoothed: np.ndarray = array("vh")

    # The incident in progress.
    since: np.ndarray = step_array("h")
    alerted: np.ndarray = step_array("h")
    faulty: np.ndarray = array("h", 0, np.int8)  # whether a plain fault is in the averages

    # The normal from before the last lasting change.
    former_centre: np.ndarray = array("hm", np.nan, np.float64)
    former_scale: np.ndarray = array("hm", 1, np.float64)
    former_offset: np.ndarray = array("khm")
    former_until: np.ndarray = step_array("h")


@dataclass(eq=False)
class CountMemory(Arrays):
    """What is normal for each host of a sparse tensor. Its series are its partners and volume."""

    mean: np.ndarray = array("hm")
    variance: np.ndarray = array("hm")
    steps: np.ndarray = array("h")
    since: np.ndarray = step_array("h")
    alerted: np.ndarray = step_array("h")
    heard: np.ndarray = step_array("h")  # the last step that was learnt from


@dataclass(eq=False)
class Panel(Arrays):
    """The hosts that tell what the fleet is doing at a step, as they were in training."""

    hosts: np.ndarray = array("h", 0, np.int64)
    centre: np.ndarray = array("hm", np.nan, np.float64)
    scale: np.ndarray = array("hm", 1, np.float64)
    noise: np.ndarray = array("hm", 1)
    patterns: np.ndarray = array("hmr")


@dataclass(eq=False)
class Presence(Arrays):
    """When each series had a value, and the ordinary gaps between. Column 0 is the whole host."""

    last: np.ndarray = step_array("hm")
    gaps: np.ndarray = array("hm")
    missed: np.ndarray = array("hm")  # steps in those gaps


@dataclass(eq=False)
class ValueList(Arrays):
    """A list of values."""

    step: np.ndarray = step_array("n")
    host: np.ndarray = array("n", 0, np.int32)
    series: np.ndarray = array("n", 0, np.int64)  # within the host
    value: np.ndarray = array("n", 0, np.float64)


@dataclass(eq=False)
class AlertRuns(Arrays):
    """A list of one host's alerts from `first` to `last`, or the whole fleet's with host -1."""

    host: np.ndarray = array("n", 0, np.int64)
    first: np.ndarray = step_array("n")
    last: np.ndarray = step_array("n")
    peak: np.ndarray = array("n", 0, np.float64)
    peak_step: np.ndarray = step_array("n")
    accepted: np.ndarray = array("n", 0, np.int8)  # whether it ended as the new normal
    culprits: np.ndarray = array("nb", -1, np.int64)  # series of the host, worst first, then -1
    blame: np.ndarray = array("nb")


@dataclass(frozen=True, eq=False)
class Baseline:
    """The detector's state. Steps are indices of the model's time mode.

    The memories hold the steps before `settled`. The later ones are kept as they came, in `recent`,
    and are gone through again ahead of new data.
    """

    memory: Memory | CountMemory
    fleet: Memory  # of the fleet as one host
    panel: Panel
    presence: Presence
    recent: ValueList
    open_runs: AlertRuns
    settled: int
    end: int  # one past the last step that was seen
    unit: float = 1.0  # of a sparse tensor's volumes
    normal_after: int | None = None  # if an update was given one


@dataclass(frozen=True, eq=False)
class Residuals:
    """Version 1 of the state: each series' usual residual, with length 1 in time."""

    centre: np.ndarray
    spread: np.ndarray
    counts: np.ndarray


_NUMBERS = ("settled", "end", "unit", "normal_after")
_PARTS: dict[str, type[Arrays]] = {
    "fleet": Memory,
    "panel": Panel,
    "presence": Presence,
    "recent": ValueList,
    "open_runs": AlertRuns,
}


def dump_baseline(baseline: Baseline | Residuals, header: Header, tables: NamedTables) -> None:
    if isinstance(baseline, Residuals):
        header["detector"] = {"version": 1}
        tables["baseline"] = cells_table(
            centre=baseline.centre, spread=baseline.spread, count=baseline.counts
        )
        return
    parts: dict[str, Arrays] = {name: getattr(baseline, name) for name in ("memory", *_PARTS)}
    header["detector"] = {
        "version": VERSION,
        "sparse": isinstance(baseline.memory, CountMemory),
        "sizes": {name: part.sizes for name, part in parts.items()},
        **{name: getattr(baseline, name) for name in _NUMBERS},
    }
    arrays = {
        f"{name}.{key}": own for name, part in parts.items() for key, _, own in part._arrays()
    }
    data = to_arrow(np.concatenate([own.ravel().view(np.uint8) for own in arrays.values()]))
    ends = to_arrow(np.cumsum([0, *(own.nbytes for own in arrays.values())]))
    buffers = [None, ends.buffers()[1], data.buffers()[1]]
    values = pa.Array.from_buffers(pa.large_binary(), len(arrays), buffers)
    names = to_arrow(np.array(list(arrays)))
    tables["detector"] = pa.Table.from_arrays([names, values], ["name", "bytes"])


def parse_baseline(header: Header, tables: NamedTables) -> Baseline | Residuals | None:
    if "baseline" in tables:
        return Residuals(
            *(cells_array(tables["baseline"], n) for n in ("centre", "spread", "count"))
        )
    if (record := header.get("detector")) is None:
        return None
    if record["version"] > VERSION:
        raise InputError("the model's detector is newer than this release's; upgrade mach-spark")
    table = tables["detector"]
    stored = dict(zip(to_numpy(table["name"]), one_chunk(table["bytes"]).to_pylist(), strict=True))
    kinds = {"memory": CountMemory if record["sparse"] else Memory, **_PARTS}
    parts = {name: _part(kind, name, record["sizes"][name], stored) for name, kind in kinds.items()}
    return Baseline(**parts, **{name: record[name] for name in _NUMBERS})


def _part(kind: type[Arrays], name: str, sizes: dict[str, int], stored: Mapping[str, bytes]) -> Any:
    part = kind.blank(**sizes)
    for key, _, own in part._arrays():
        own[...] = np.frombuffer(stored[f"{name}.{key}"], own.dtype).reshape(own.shape)
    return part
