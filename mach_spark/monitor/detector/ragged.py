"""The detector for a fleet whose hosts have different series, as Prometheus' targets do.

It judges as `DenseDetector` does, but keeps a state only for the series that a host has had. Those
states lie side by side in one list. A task gets them as a dense array of its hosts and of the
series that any of those has.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from mach_spark.engine.base import Budget
from mach_spark.monitor.detector import constants, fleet
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, part
from mach_spark.monitor.detector.base import STATE_COPIES, blank_fleet, ledger_sizes
from mach_spark.monitor.detector.block import Rules
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.dense import DenseDetector, affordable_history
from mach_spark.monitor.detector.findings import Findings, Gaps
from mach_spark.monitor.detector.hosts import HostState, state_sizes
from mach_spark.monitor.detector.presence import Presence, without_implied
from mach_spark.monitor.detector.severity import Peers
from mach_spark.monitor.detector.shard import Ledger, Request, Shard
from mach_spark.monitor.detector.terms.base import MOST_CORRELATED
from mach_spark.monitor.detector.window import Observations, Roles
from mach_spark.tensor.blocks import Block, DenseBlock

Group = TypeVar("Group", bound=Arrays)

_HOST_SHIFT = 32  # A series' key is its host's number, shifted by so many bits, plus its own.
_CELLS_PER_SERIES = 3  # that a shard may have. Fewer would make shards small, and so slow.
_BLANK = 0  # the place in the list of a state that belongs to no series and never changes


@dataclass(eq=False)
class SeriesList(Arrays):
    """The states of all series, as if one host had them. Its arrays of that host are not used."""

    keys: np.ndarray = array("series", -1, np.int64)  # ascending
    state: HostState = part(HostState)
    ledger: Ledger = part(Ledger)
    presence: Presence = part(Presence)

    @classmethod
    def with_room(cls, count: int, clock: Clock) -> SeriesList:
        """Make a blank list of so many series."""
        length = count + 1
        sizes = {**state_sizes(1, length, clock), "correlated": 0, "columns": length}
        ledger = Ledger.blank(ledger_sizes(1, length, plotted=True))
        return cls(np.full(length, -1), HostState.blank(sizes), ledger, Presence.blank(sizes))

    def rekeyed(self, keys: np.ndarray, sources: np.ndarray) -> SeriesList:
        """Return a list of other keys, each with the state at its place among the `sources`."""
        order = np.argsort(keys)
        places = np.r_[_BLANK, sources[order]]

        def select(axes: tuple[str, ...], values: np.ndarray) -> np.ndarray:
            listed = [number for number, axis in enumerate(axes) if axis in ("series", "columns")]
            return values.take(places, listed[0]) if listed else values

        return replace(self.combine([self], select), keys=np.r_[-1, keys[order]])


@dataclass(eq=False, kw_only=True)
class RaggedDetector(DenseDetector):
    """Its `hosts`, `ledger` and `presence` have only what belongs to a host as a whole."""

    kind: ClassVar[str] = "ragged"
    listed: SeriesList

    @classmethod
    def blank(cls, roles: Roles, clock: Clock) -> Self:
        sizes = state_sizes(roles.hosts, roles.series, clock)
        of_hosts = {**sizes, "series": 0, "columns": 1}
        return cls(
            hosts=HostState.blank(of_hosts),
            ledger=Ledger.blank(ledger_sizes(roles.hosts, 0, plotted=True)),
            presence=Presence.blank(of_hosts),
            peers=Peers.blank(sizes),
            listed=SeriesList.with_room(0, clock),
            **blank_fleet(roles.series, clock),
        )

    @classmethod
    def bytes_per_host(cls, roles: Roles, clock: Clock, *, plotted: bool = True) -> int:
        """Leave out the series, which are checked against the budget as they arrive."""
        return HostState.blank({**state_sizes(1, roles.series, clock), "series": 0}).nbytes

    @classmethod
    def longest_history(cls, roles: Roles, rules: Rules, budget: Budget) -> int:
        """Leave it to the fit, which knows the hosts' series, to take as much as it can hold."""
        return constants.PRECEDENT_DAYS * rules.day

    def step(self, window: Observations, request: Request) -> tuple[Findings, Self]:
        return DenseDetector.step(replace(self, listed=self._listed_with(window)), window, request)

    def series_of(self, hosts: np.ndarray) -> np.ndarray:
        count = len(self.peers.size)
        if count <= MOST_CORRELATED:  # A host's state then has their correlations.
            return np.arange(count)
        keys = self.listed.keys
        bounds = np.searchsorted(keys, [_key(hosts, 0), _key(hosts + 1, 0)]).T.tolist()
        series = np.unique(
            _series(np.concatenate([keys[:0], *(keys[slice(*span)] for span in bounds)]))
        )
        return series if len(series) else np.zeros(1, np.int64)

    def ledger_reader(self) -> Callable[[int, np.ndarray], Ledger]:
        return functools.partial(_read_ledger, self.ledger, self.listed.ledger, self.listed.keys)

    def narrowed(self, hosts: np.ndarray, series: np.ndarray) -> Self:
        keys = self.listed.keys
        kept = np.flatnonzero(np.isin(_host(keys), hosts) & np.isin(_series(keys), series))
        keys = _key(hosts.searchsorted(_host(keys[kept])), series.searchsorted(_series(keys[kept])))
        return replace(super().narrowed(hosts, series), listed=self.listed.rekeyed(keys, kept))

    def _widen_into(self, wider: Self, hosts: np.ndarray, series: np.ndarray) -> None:
        super()._widen_into(wider, hosts, series)
        keys = self.listed.keys[1:]
        keys = _key(hosts[_host(keys)], series[_series(keys)])
        wider.listed = self.listed.rekeyed(keys, 1 + np.arange(len(keys)))

    def _indexed_parts(self) -> dict[str, Arrays]:
        return {name: group for name, group in self.parts().items() if name != "listed"}

    def _series_places(self, series: np.ndarray) -> dict[str, np.ndarray]:
        return {**super()._series_places(series), "columns": np.zeros(1, np.int64)}

    def _fit(self, history: Observations, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        self.listed = self._listed_with(history)
        budget = history.tensor.engine.budget
        length = affordable_history(self._reference_cells(history), rules, budget)
        start = int(np.searchsorted(history.steps, history.steps[-1] + 1 - length))
        return super()._fit(history.between(start, len(history.steps)), rules)

    def _listed_with(self, window: Observations) -> SeriesList:
        """Return the list with a blank state for each series that is new in a window."""
        known = self.listed.keys[1:]
        keys = np.union1d(known, _keys_in(window))
        if len(keys) == len(known):
            return self.listed
        nbytes = STATE_COPIES * len(keys) * self.listed.nbytes / len(self.listed.keys)
        budget = window.tensor.engine.budget
        budget.check_memory(nbytes, f"watching {len(keys):,} series", "watch fewer of them")
        return self.listed.rekeyed(keys, _places(self.listed.keys, keys))

    def _reference_cells(self, window: Observations) -> int:
        count = len(self.peers.size)  # The fleet as one host has them all.
        ranks = fleet.host_ranks(window.host_axis)
        hosts = np.flatnonzero(fleet.choose_references(self._concerned(window), ranks, count))
        return max(len(hosts) * len(self.series_of(hosts)), count)

    def _cut_hosts(self, cells: float, slots: int, hosts: np.ndarray) -> np.ndarray:
        """Let a shard take hosts until it has so many cells, or too many of them are blank."""
        cuts = [0]
        columns: set[int] = set()
        existing = 0
        for place in range(len(hosts)):
            series = self.series_of(hosts[place : place + 1]).tolist()
            columns.update(series)
            existing += len(series)
            size = (place + 1 - cuts[-1]) * len(columns)
            if place > cuts[-1] and size > min(cells, _CELLS_PER_SERIES * existing):
                cuts.append(place)
                columns = set(series)
                existing = len(series)
        return np.array([*cuts, len(hosts)])

    def _shard(self, hosts: np.ndarray, span: tuple[int, int]) -> Shard[HostState]:
        return self._blank_shard(self.series_of(hosts), hosts, span)

    def _blank_shard(
        self, series: np.ndarray | None, hosts: np.ndarray, span: tuple[int, int]
    ) -> Shard[HostState]:
        assert self.presence is not None
        series = self.series_of(hosts) if series is None else series
        places = _places(self.listed.keys, _key(hosts[:, None], series))
        state = _gathered(self.hosts, self.listed.state, hosts, places)
        ledger = _gathered(self.ledger, self.listed.ledger, hosts, places)
        presence = _gathered(self.presence, self.listed.presence, hosts, places)
        return Shard(hosts, span, state, ledger, presence, series)

    def _put(self, shard: Shard[HostState]) -> None:
        assert self.presence is not None
        assert shard.presence is not None
        assert shard.series is not None
        places = _places(self.listed.keys, _key(shard.hosts[:, None], shard.series))
        _scatter(shard.state, self.hosts, self.listed.state, shard.hosts, places)
        _scatter(shard.ledger, self.ledger, self.listed.ledger, shard.hosts, places)
        _scatter(shard.presence, self.presence, self.listed.presence, shard.hosts, places)

    def _last_learnt(self) -> np.ndarray:
        last = np.full(len(self.hosts.recent_end), NEVER)
        np.maximum.at(last, _host(self.listed.keys[1:]), self.listed.ledger.learnt[0, 1:])
        return last

    def _has_pending(self) -> np.ndarray:
        pending = ~np.isnan(self.listed.ledger.pending).all(axis=(0, 1))
        return np.isin(np.arange(len(self.hosts.recent_end)), _host(self.listed.keys[pending]))

    def _skip(self, first: int) -> None:
        super()._skip(first)
        self.listed.presence.skip(self.end, first)

    def _open_gaps(self, step: int) -> Gaps:
        gaps = self.listed.presence.open_gaps(step)
        keys = self.listed.keys[gaps.series + 1]
        of_series = replace(gaps, host=_host(keys), series=_series(keys))
        return without_implied(Gaps.joined([super()._open_gaps(step), of_series]))

    def _rewind(self, step: int, distance: int) -> None:
        super()._rewind(step, distance)
        self.listed.state.rewind(step, distance)
        self.listed.ledger.pending[...] = np.nan
        self.listed.presence.last[...] = NEVER


def _key(hosts: np.ndarray, series: np.ndarray | int) -> np.ndarray:
    return (hosts.astype(np.int64) << _HOST_SHIFT) + series


def _host(keys: np.ndarray) -> np.ndarray:
    return keys >> _HOST_SHIFT


def _series(keys: np.ndarray) -> np.ndarray:
    return keys & ((1 << _HOST_SHIFT) - 1)


def _places(listed: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return where each of some keys is among the listed ones, or the place of the blank state."""
    places = np.searchsorted(listed, keys).clip(max=len(listed) - 1)
    return np.where(listed[places] == keys, places, _BLANK)


def _keys_in(window: Observations) -> np.ndarray:
    """Return the keys of the series that have a value in a window."""
    roles = window.placement.roles
    positions = window.placement.positions
    assert roles.host is not None
    modes = roles.host, *roles.inner

    def keys_of(block: Block) -> np.ndarray:
        if isinstance(block, DenseBlock):
            found = np.nonzero(np.moveaxis(block.present, (*modes, roles.time), (0, 1, 2)).any(2))
            indices = [
                places + block.origin[mode] for mode, places in zip(modes, found, strict=True)
            ]
        else:
            indices = [block.index[mode] for mode in modes]
        hosts, series = (positions[mode][index] for mode, index in zip(modes, indices, strict=True))
        return np.unique(_key(hosts, series))

    def union(parts: Iterable[np.ndarray]) -> np.ndarray:
        return functools.reduce(np.union1d, parts, np.zeros(0, np.int64))

    return union(window.tensor.blocks.map(keys_of).per_task(union))


def _gathered(of_hosts: Group, listed: Group, hosts: np.ndarray, places: np.ndarray) -> Group:
    """Return dense arrays of some hosts, whose series lie at these places in the list.

    `places` is (hosts, series), and takes the place of those two axes of an array in `listed`. The
    axis "columns" of a `Presence` has the host as a whole first, and then its series.
    """

    def gather(axes: tuple[str, ...], by_host: np.ndarray, by_series: np.ndarray) -> np.ndarray:
        axis = axes.index("hosts")
        if "series" in axes:
            return by_series.squeeze(axis).take(places, axis)
        if "columns" in axes:
            return np.concatenate([by_host[hosts], by_series[0, places]], axis=1)
        return by_host.take(hosts, axis)

    return of_hosts.combine([of_hosts, listed], gather)


def _scatter(
    dense: Group, of_hosts: Group, listed: Group, hosts: np.ndarray, places: np.ndarray
) -> None:
    """The inverse of `_gathered`."""
    real = places != _BLANK
    groups = zip(dense.walk(), of_hosts.walk(), listed.walk(), strict=True)
    for (_, axes, values), (_, _, by_host), (_, _, by_series) in groups:
        before: tuple[Any, ...] = (slice(None),) * axes.index("hosts")
        if "series" in axes:
            by_series[(*before, 0, places[real])] = values[(*before, real)]
        elif "columns" in axes:
            by_host[hosts] = values[:, :1]
            by_series[0, places[real]] = values[:, 1:][real]
        else:
            by_host[(*before, hosts)] = values


def _read_ledger(
    of_hosts: Ledger, listed: Ledger, keys: np.ndarray, host: int, series: np.ndarray
) -> Ledger:
    hosts = np.array([host])
    return _gathered(of_hosts, listed, hosts, _places(keys, _key(hosts[:, None], series)))
