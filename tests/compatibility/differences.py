"""What a release offered and the present code does not. Additions are no difference."""

import re
from dataclasses import dataclass

import numpy as np

# Wording and the amount of work may change anywhere.
INCIDENTAL = {"notes", "failures", "seconds", "scans", "setup_scans"}
DETECTED = {"threshold", "alerts", "incident_count", "incidents", "score", "alert", "culprits"}
DETECTED |= {"found", "blamed", "false_alarms", "silent"}
UPDATED = {"core", "factors", "norm", "sampled", "converged"}
SOLVED = UPDATED | {"p", "energy", "weights"}
NOWHERE = "(?!)"


@dataclass(frozen=True)
class Allowed:
    """The values that may differ from a release's. Each pattern is matched against a path."""

    # Where the detector or an update is at work, the `detected` keys keep only their form.
    monitoring: str = NOWHERE
    detected: frozenset = frozenset()
    # These fits may find their model in another way, if that model is as good.
    refined: str = NOWHERE
    # Single values that were changed on purpose.
    changed: str = NOWHERE


STRICT = Allowed()
SINCE_0_1 = Allowed(
    monitoring=r"/monitoring/|/(commands|jobs)/(score|update|stream|demo)/",
    detected=frozenset(DETECTED),
    refined=r"/fits/(default|refined|max-error)/|/commands/job file/",
    # The demo chooses its ranks now, and a stream no longer scores rows that the model holds.
    # A host that the model has not seen gets rows.
    changed=r"/(commands|jobs)/(demo/(ranks|accuracy)|stream/scores/rows)|.*/score[^/]*(/0)?/rows",
)
SINCE_0_2 = Allowed(
    monitoring=r"/(monitoring|detecting|intervals)/|/commands/(score|update|stream|demo|detect)",
    # The default threshold is documented, so it stays.
    detected=frozenset(DETECTED - {"threshold"} | {"all_incidents", "lesser_incidents", "too_new"}),
    refined=r"/fits/(cp|non-negative-tucker|non-negative-cp|masked|sparse)/|/commands/cp/",
    # A host that the model has not seen may get rows, and so may more sources of sparse counts.
    changed=r"/monitoring/(gaps/.*|score sparse)/rows",
)


def differences(old, new, path, allowed=STRICT, *, exact=True):
    """Yield a line for each key, type or (if `exact`) value of `old` that `new` lacks."""
    old = _plain(old)
    new = _plain(new)
    if type(old) is not type(new):
        yield f"{path} was {type(old).__name__} and is {type(new).__name__}"
    elif isinstance(old, set):
        yield from (f"{path}/{name} is gone" for name in old - new)
    elif isinstance(old, dict):
        is_scores = isinstance(old.get("host"), np.ndarray) and {"time", "score"} <= old.keys()
        if is_scores and re.match(allowed.monitoring, f"{path}/"):
            new = _rows_of_same_steps(old, new)
        for key in old:
            if key in new:
                fixed = exact and not _may_change(path, key, allowed)
                yield from differences(old[key], new[key], f"{path}/{key}", allowed, exact=fixed)
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(old, list | tuple):
        if exact and len(old) != len(new):
            yield f"{path} had {len(old)} items and has {len(new)}"
        if not exact and path.endswith("/incidents"):  # A silence is a new kind, with no trace.
            new = [incident for incident in new if incident["culprits"]]
        # Where the values may change, the first item stands for the form of all.
        for number, pair in enumerate(zip(old if exact else old[:1], new, strict=False)):
            yield from differences(*pair, f"{path}/{number}", allowed, exact=exact)
    elif isinstance(old, np.ndarray) and (old.dtype, old.shape) != (new.dtype, new.shape):
        yield f"{path} was {old.dtype}{old.shape} and is {new.dtype}{new.shape}"
    elif exact and isinstance(old, np.ndarray) and old.dtype == object:
        yield from differences(old.tolist(), new.tolist(), path, allowed)
    elif exact and not _equal(old, new, path, allowed):
        yield f"{path} was {old!r} and is {new!r}"


def _rows_of_same_steps(old, new):
    """Leave out the scores of a host from before the release gave it any. It was new then."""
    first = {host: old["time"][old["host"] == host].min() for host in set(old["host"])}
    rows = zip(new["host"], new["time"], strict=True)
    kept = np.array([host in first and time >= first[host] for host, time in rows])
    return {name: new[name][kept] if name != "types" else new[name] for name in new}


def _plain(value):
    return value.item() if isinstance(value, np.generic) else value


def _may_change(path, key, allowed):
    if key in INCIDENTAL or re.fullmatch(allowed.changed, f"{path}/{key}"):
        return True
    if key in SOLVED and re.match(allowed.refined, f"{path}/"):
        return True
    monitored = re.match(allowed.monitoring, f"{path}/") and not path.endswith("types")
    return monitored and key in allowed.detected | UPDATED


def _equal(old, new, path, allowed):
    if np.asarray(old).dtype.kind != "f":
        return np.array_equal(old, new)
    if re.match(allowed.monitoring, path) and path.endswith("/accuracy"):
        return abs(new - old) < 0.02
    if re.match(allowed.refined, path) and path.endswith("/accuracy"):
        return new > old - 0.001
    if "/angles" in path:  # An arc cosine near zero has only half the digits.
        return np.allclose(new, old, rtol=0, atol=1e-4)
    return np.allclose(new, old, rtol=0, atol=1e-6 * np.abs(old).max(initial=1e-3))
