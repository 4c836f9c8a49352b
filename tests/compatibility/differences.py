"""What the release offered and the present code does not. Additions are no difference."""

import re

import numpy as np

# Wording and the amount of work may change anywhere.
INCIDENTAL = {"notes", "failures", "seconds", "scans", "setup_scans"}
# Where the detector or an update is at work, these keep their form but not their values.
MONITORING = re.compile(r"/monitoring/|/(commands|jobs)/(score|update|stream|demo)/")
DETECTED = {"threshold", "alerts", "incident_count", "incidents", "score", "alert", "culprits"}
DETECTED |= {"found", "blamed", "false_alarms", "silent"}
UPDATED = {"core", "factors", "norm", "sampled", "converged"}
# The default method may find its model in another way, if that model is as good.
REFINED = re.compile(r"/fits/(default|refined|max-error)/|/commands/job file/")
SOLVED = UPDATED | {"p", "energy"}
# The demo chooses its ranks now, and a stream no longer scores rows that the model already holds.
CHANGED = re.compile(r"/(commands|jobs)/(demo/(ranks|accuracy)|stream/scores/rows)")


def differences(old, new, path, *, exact=True):
    """Yield a line for each key, type or (if `exact`) value of `old` that `new` lacks."""
    old, new = (own.item() if isinstance(own, np.generic) else own for own in (old, new))
    if type(old) is not type(new):
        yield f"{path} was {type(old).__name__} and is {type(new).__name__}"
    elif isinstance(old, set):
        yield from (f"{path}/{name} is gone" for name in old - new)
    elif isinstance(old, dict):
        for key in old:
            if key in new:
                fixed = exact and not _may_change(path, key)
                yield from differences(old[key], new[key], f"{path}/{key}", exact=fixed)
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(old, list | tuple):
        if exact and len(old) != len(new):
            yield f"{path} had {len(old)} items and has {len(new)}"
        # Where the values may change, the first item stands for the form of all.
        for number, pair in enumerate(zip(old if exact else old[:1], new, strict=False)):
            yield from differences(*pair, f"{path}/{number}", exact=exact)
    elif isinstance(old, np.ndarray) and (old.dtype, old.shape) != (new.dtype, new.shape):
        yield f"{path} was {old.dtype}{old.shape} and is {new.dtype}{new.shape}"
    elif exact and isinstance(old, np.ndarray) and old.dtype == object:
        yield from differences(old.tolist(), new.tolist(), path)
    elif exact and not _equal(old, new, path):
        yield f"{path} was {old!r} and is {new!r}"


def _may_change(path, key):
    if key in INCIDENTAL or CHANGED.fullmatch(f"{path}/{key}"):
        return True
    if key in SOLVED and REFINED.match(f"{path}/"):
        return True
    return key in DETECTED | UPDATED and MONITORING.match(f"{path}/") and not path.endswith("types")


def _equal(old, new, path):
    if np.asarray(old).dtype.kind != "f":
        return np.array_equal(old, new)
    if MONITORING.match(path) and path.endswith("/accuracy"):
        return abs(new - old) < 0.02
    if REFINED.match(path) and path.endswith("/accuracy"):
        return new > old - 0.001
    if "/angles" in path:  # An arc cosine near zero has only half the digits.
        return np.allclose(new, old, rtol=0, atol=1e-4)
    return np.allclose(new, old, rtol=0, atol=1e-6 * np.abs(old).max(initial=1e-3))
