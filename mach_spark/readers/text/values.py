"""Columns of values that are written as text: each has one unit, which most of its values show."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.readers.text.numbers import Numbers, read_numbers


class ColumnUnits:
    """The unit of each column, and what the user should know of it."""

    def __init__(self, known: Mapping[str, str]) -> None:
        """`known` has the units of the model that the data is read for."""
        self.units: dict[str, str] = {}
        self._known = known
        self._notes: dict[str, str] = {}

    @property
    def detected(self) -> dict[str, dict[str, str]]:
        units = {**self._known, **{name: unit for name, unit in self.units.items() if unit}}
        return {"units": units} if units else {}

    @property
    def notes(self) -> list[str]:
        return list(self._notes.values())

    def see(self, name: str, counts: Counter[str], examples: Mapping[str, str], place: str) -> None:
        """Take in how many values have each unit. More than a stray value of another is refused."""
        if not counts:
            return
        unit = self.units.setdefault(name, max(sorted(counts), key=counts.__getitem__))
        others = Counter({own: count for own, count in counts.items() if own != unit})
        if others.total() > max(1, counts.total() // 100):
            other = others.most_common(1)[0][0]
            raise InputError(
                f"column {name!r} of {place} has values {_in(unit)} and values {_in(other)}; "
                "export them in one unit, or without formatting"
            )
        known = self._known.get(name, "")
        if known and unit and known != unit:
            raise InputError(
                f"column {name!r} of {place} has values {_in(unit)}, but the model's are "
                f"{_in(known)}"
            )
        if known and not unit:
            note = f"column {name!r} has no unit, and was taken to be {_in(known)} like the model's"
            self._notes.setdefault(f"no {known}", note)
        elif unit in examples and not known:
            self._notes.setdefault(unit, f"values such as {examples[unit]}")


def unreadable(numbers: Numbers, unit: str) -> np.ndarray:
    """The values that are no finite numbers in this unit."""
    return numbers.unreadable | np.isinf(numbers.values) | numbers.not_in(unit)


def value_complaint(value: pa.Array, decimal: str, unit: str) -> tuple[str, bool]:
    """Why an array's one value is `unreadable`, and whether the others may be trusted."""
    numbers = read_numbers(value, decimal)
    if numbers.not_in(unit)[0]:
        return f"is not a finite number {_in(unit)}, as the column's others are", True
    if not numbers.unreadable[0]:
        return "is not a finite number", True
    mark, other = ("point", ",") if decimal == "." else ("comma", ".")
    if not read_numbers(value, other).unreadable[0]:
        return f"is not a finite number with a decimal {mark} (`--decimal`)", False
    return "is not a finite number (if it means no reading, add it to `--absent-values`)", True


def _in(unit: str) -> str:
    return f"in {unit}" if unit else "without a unit"
