"""Checks that the arrays of several files, given by the files' names, make one table."""

from collections.abc import Iterator, Mapping
from typing import Any

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.options.table import TableOptions
from mach_spark.readers.columns import match_column, wanted_columns
from mach_spark.readers.grids.variables import completed_options

Variables = Mapping[str, Any]


def common_options(datasets: Mapping[str, Any], options: TableOptions, place: str) -> TableOptions:
    """The defaults of the first file, which must not leave out a later file's variable."""
    first, *rest = datasets
    common = completed_options(datasets[first], options, place)
    for name in rest:
        own = completed_options(datasets[name], options, name).value_columns
        if extra := [variable for variable in own if variable not in common.value_columns]:
            raise InputError(
                f"{name} has {words.some(extra)}, which {first} lacks; name the variables that "
                "all files have with `--value` or `--metrics`"
            )
    return common


def check_apart(
    datasets: Mapping[str, Any], in_use: Mapping[str, Variables], options: TableOptions
) -> None:
    """Files begin at the same cell if, say, each has a time dimension without a coordinate."""
    seen: dict[frozenset, str] = {}
    for place, variables in in_use.items():
        names = list(variables)
        modes = wanted_columns(options.label_columns, (), names, place)
        labels = {name: variables[name] for own in modes if (name := match_column(own, names))}
        labels |= {d: datasets[place][d].variable for own in variables.values() for d in own.dims}
        if not all(own.size for own in labels.values()):
            continue
        corner = frozenset((n, str(own[(0,) * own.ndim].values)) for n, own in labels.items())
        if (other := seen.setdefault(corner, place)) != place:
            raise InputError(
                f"{other} and {place} hold the same cells; put file, or a coordinate that tells "
                "them apart, in `--modes`, or merge them with `--duplicates sum|mean`"
            )


def notes_on_units(in_use: Mapping[str, Variables]) -> Iterator[str]:
    units: dict[str, dict[str, str]] = {}
    for place, variables in in_use.items():
        for name, own in variables.items():
            if "units" in own.attrs:
                units.setdefault(name, {}).setdefault(str(own.attrs["units"]), place)
    for name, places in units.items():
        if len(places) > 1:
            listed = words.some([f"{unit!r} in {place}" for unit, place in places.items()])
            yield f"{name!r} has different units, which were not converted: {listed}"
