"""xarray's objects as one array with names for its modes, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.errors import InputError
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.columns import expand_patterns, find_column
from mach_spark.readers.grids.variables import completed_options


@dataclass(frozen=True)
class Stacked:
    """A DataArray, or some variables of a Dataset, which are then along a mode "metric"."""

    data: Any
    variables: list[Any]
    array: Any  # a DataArray

    @classmethod
    def of(cls, data: Any, options: TableOptions) -> "Stacked":
        if not hasattr(data, "data_vars"):
            return cls(data, [], data)
        place = "the Dataset"
        keys = {str(key): key for key in data.data_vars}
        wanted = completed_options(data, options, place).value_columns
        names = expand_patterns(wanted, list(keys), (), place)
        variables = [keys[find_column(name, list(keys), place)] for name in names]
        if len({frozenset(data[key].dims) for key in variables}) > 1:
            raise InputError(f"{', '.join(names)} differ in their dimensions; impute them apart")
        if len(variables) == 1:
            return cls(data, variables, data[variables[0]])
        return cls(data, variables, data[variables].to_dataarray(METRIC))

    @property
    def modes(self) -> tuple[str, ...]:
        return tuple(map(str, self.array.dims))

    def with_values(self, values: np.ndarray) -> Any:
        """Return a copy of the user's object that has these values in the place of the array's."""
        filled = self.array.copy(data=values)
        if not self.variables:
            return filled
        result = self.data.copy()
        for key in self.variables:
            given = self.data[key]
            new = filled.sel({METRIC: key}) if len(self.variables) > 1 else filled
            new = new.transpose(*given.dims).to_numpy()
            if given.dtype.kind == "f" or np.array_equal(new, given):
                new = new.astype(given.dtype)
            result[key] = given.copy(data=new)
        return result
