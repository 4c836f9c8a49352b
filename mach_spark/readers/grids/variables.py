"""Which variables of an xarray Dataset are the modes and the values."""

from dataclasses import replace
from typing import Any

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.columns import expand_patterns, find_column, wanted_columns


def completed_options(dataset: Any, options: TableOptions, place: str) -> TableOptions:
    """By default the dimensions are the modes, and several variables make a mode `metric`."""
    names = [str(own) for own in (*dataset.dims, *dataset.variables)]
    if not (options.value or options.metrics or options.count):
        fullest = _fullest_variables(dataset, place)
        wide = METRIC in options.modes if options.modes else len(fullest) > 1
        alike = len({frozenset(dataset[name].dims) for name in fullest}) == 1
        if wide and alike and METRIC not in names:
            *others, last = map(str, dataset[fullest[0]].dims)
            modes = options.modes or (*others, METRIC, last)
            return replace(options, modes=modes, metrics=tuple(fullest))
        if len(fullest) > 1 and "value" not in fullest:
            raise _choose_one(dataset, place)
        options = replace(options, value=None if "value" in fullest else fullest[0])
    if options.modes:
        return options
    value = find_column(options.value or "value", list(dict.fromkeys(names)), place)
    if len(dims := tuple(map(str, dataset[value].dims))) < 2:
        raise InputError(
            f"{value!r} in {place} has the dimensions {dims}; a tensor has two or more"
        )
    return replace(options, modes=dims)


def variables_in_use(dataset: Any, options: TableOptions, place: str) -> dict[str, Any]:
    """With positions from 0 for a dimension that has no coordinate."""
    keys = {str(key): key for key in (*dataset.dims, *dataset.variables)}
    names, labels = list(keys), options.label_columns

    def variables(wanted: list[str]) -> dict[str, Any]:
        found = (find_column(name, names, place) for name in wanted)
        return {name: dataset[keys[name]].variable for name in found}

    modes = variables(wanted_columns(labels, (), names, place))
    values = variables(expand_patterns(options.value_columns, names, labels, place))
    dims = {dim for variable in (modes | values).values() for dim in variable.dims}
    for name, variable in values.items():
        if lacking := dims - set(variable.dims):
            raise InputError(
                f"{name!r} in {place} does not vary with {words.some(sorted(map(str, lacking)))}, "
                "as the other variables and modes do; choose others with `--modes` and `--metrics`"
            )
    return modes | values


def _fullest_variables(dataset: Any, place: str) -> list[str]:
    numeric = {n: own for n, own in dataset.data_vars.items() if own.dtype.kind in "biuf"}
    most = max((own.ndim for own in numeric.values()), default=0)
    if not most:
        raise InputError(f"{place} has no array of real numbers")
    return [str(name) for name, own in numeric.items() if own.ndim == most]


def _choose_one(dataset: Any, place: str) -> InputError:
    listed = [
        f"{name} ({', '.join(map(str, own.dims))})" for name, own in dataset.data_vars.items()
    ]
    return InputError(
        f"{place} has the variables {words.some(listed, 20)}; name one with `--value`, or several "
        "with `--metrics`"
    )
