"""Make a mute from what a user gives, checked against a job's model."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from mach_spark.errors import InputError
from mach_spark.models.base import Model
from mach_spark.monitor.mutes import Blame, Mute, label_matches
from mach_spark.monitor.results import time_order
from mach_spark.monitor.scoring import per_modes
from mach_spark.readers.times.durations import parse_duration
from mach_spark.readers.times.spellings import FIRST_YEAR, LAST_YEAR
from mach_spark.tensor.layout import TIME, Axis
from mach_spark.tensor.time_grid import SECOND, instants

Patterns = str | Iterable[str] | Mapping[str, str | Iterable[str]]
Moment = str | int | float | date | timedelta


def new_mute(
    model: Model,
    per: tuple[str, ...] | None,
    match: Patterns,
    start: Moment | None,
    until: Moment | None,
    note: str,
) -> Mute:
    """Return a mute for a model with scores `per` some modes, with notes on likely mistakes."""
    layout = model.layout
    blame = Blame(model, [layout.names[mode] for mode in per_modes(layout, per)])
    patterns: dict[str, tuple[str, ...]] = {}
    notes = []
    for name, pattern in _pairs(match):
        mode = _mode(name, model, blame)
        patterns[mode] = (*patterns.get(mode, ()), pattern)
        if not any(label_matches(label, pattern) for label in blame.labels[mode]):
            example = min(blame.labels[mode])
            notes.append(f"{pattern} matches no {mode} so far; they are named like {example}")

    now = datetime.now(UTC).replace(microsecond=0)
    clock = layout.time_axis
    first = None if start is None else _time_label(start, clock, now, "`--from`")
    last = None if until is None else _time_label(until, clock, now, "`--until`")
    if first is not None and last is not None and time_order(first) > time_order(last):
        raise InputError(f"`--until` ({last}) is before `--from` ({first})")
    [end] = clock.text(slice(-1, None))
    if last is not None and time_order(last) < time_order(end):
        notes.append(f"the data is past {last} already, at {end}, so no later incident is muted")
    created = f"{now:%Y-%m-%dT%H:%M:%SZ}"
    return Mute(secrets.token_hex(4), patterns, first, last, note, created, tuple(notes))


def _pairs(match: Patterns) -> list[tuple[str, str]]:
    """Return each mode's name with a pattern. Only the first "=" parts them, and no comma does."""
    pairs = []
    if isinstance(match, Mapping):
        for name, patterns in match.items():
            pairs += [(str(name), pattern) for pattern in _texts(patterns)]
    else:
        for text in _texts(match):
            name, _, pattern = text.partition("=")
            pairs.append((name.strip(), pattern))
    if not pairs or not all(name and pattern for name, pattern in pairs):
        raise InputError(f"`--match` takes MODE=PATTERN, such as 'host=web-*'; not {match!r}")
    return pairs


def _texts(given: Any) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(item) for item in given] if several else [str(given)]


def _mode(name: str, model: Model, blame: Blame) -> str:
    """Return the mode that a name stands for, if incidents can be muted by it."""
    layout = model.layout
    if name == "host" and blame.host_mode and name not in map(str.casefold, layout.names):
        return blame.host_mode
    mode = layout.names[layout.mode(name)]
    if mode == layout.time_axis.name:
        raise InputError(f"{mode} is the time; give its range as `--from` and `--until`")
    if mode != blame.host_mode and mode not in blame.culprit_modes:
        raise InputError(
            f"these scores are per {mode}, so an incident names only its worst {mode}, and a mute "
            f"could hide others; mute by another mode, or start afresh without {mode} in `--per`"
        )
    return mode


def _time_label(given: Moment, clock: Axis, now: datetime, flag: str) -> str:
    """Return a time as the data spells it."""
    if not clock.is_time:
        with suppress(ValueError):
            if math.isfinite(float(str(given))):
                return str(given).strip()
        raise InputError(f"{clock.name!r} counts steps, so {flag} takes a number; not {given!r}")
    try:
        time = _moment(given, now)
        if not FIRST_YEAR <= time.year <= LAST_YEAR:
            raise ValueError(time)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag} takes a time such as '2025-03-01 14:00', now, or a duration from now such as "
            f"2h; not {given!r}"
        ) from None
    plain = time.astimezone(UTC) if time.tzinfo else time
    labels = np.array([plain.replace(tzinfo=None)], TIME)
    if time.tzinfo is None and clock.zone:
        earliest, _, exists = instants(labels.view(np.int64), clock.zone)
        if not exists[0]:
            raise InputError(f"{flag} is in the hour that clocks skip in {clock.zone}: {given}")
        labels = earliest.view(TIME)
    return clock.with_labels(labels).text()[0]


def _moment(given: Moment, now: datetime) -> datetime:
    if isinstance(given, timedelta):
        return now + given
    text = str(given).strip()
    if text == "now":
        return now
    with suppress(InputError):
        return now + timedelta(seconds=parse_duration(text) // SECOND)
    return datetime.fromisoformat(text)
