"""Say in the data's units what each series did in a range."""

import math

import numpy as np

from mach_spark import words


def word_reasons(records: np.ndarray, kinds: np.ndarray, baselines: np.ndarray) -> list[str]:
    """Return a phrase for each `SERIES` record, given the kind and the baseline of its score."""
    values = records["values"]
    is_old = baselines == "usual"
    kept = np.where(kinds == "zero", records["activity"]["value"], records["presence"]["value"])
    columns = [
        kinds,
        values["value"],
        values["before"]["baseline"],
        values["usual"]["baseline"],
        1 - kept,
        is_old,
        np.where(is_old, values["usual"]["is_daily"], values["before"]["is_daily"]),
    ]
    return list(map(_reason, *(column.tolist() for column in columns)))


def _reason(
    kind: str,
    value: float,
    before: float,
    usual: float,
    dropped: float,  # the share of the steps at which a series of that kind is silent, or zero
    is_old: bool,  # whether the score is for a departure from the usual value
    is_daily: bool,
) -> str:
    usually = "" if math.isnan(usual) else f"; usually {_spelled(usual)}"
    earlier = f"; {'no data' if math.isnan(before) else _spelled(before)} just before"
    if math.isnan(value):
        return f"no data{earlier}{usually}"
    if kind == "silent":
        return f"no data at {dropped:.0%} of the steps, and {_spelled(value)} otherwise{usually}"
    if kind == "zero":
        steps = "throughout" if dropped == 1 else f"at {dropped:.0%} of the steps"
        return f"zero {steps}{earlier}{usually}"
    if kind == "new":
        return f"new, at {_spelled(value)}"
    if kind == "none" and not is_daily:
        return f"at {_spelled(value)}{earlier}{usually}"
    baseline = usual if is_old else before
    now, then = words.told_apart(value, baseline)
    daily = "; much as on earlier days" if is_daily else ""
    if is_old:
        side = "above" if value > baseline else "below"
        return f"at {now}, {side} the usual {then}{earlier}{daily}"
    return f"{'rose' if value > baseline else 'fell'} from {then} to {now}{usually}{daily}"


def _spelled(value: float) -> str:
    """Spell a value with three digits."""
    return words.told_apart(value, math.inf)[0]
