"""The labels of added rows, in the type and the spelling of the user's column."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.api import guess_datetime_format

from mach_spark.errors import InputError
from mach_spark.ingest.lookup import ModeLookup
from mach_spark.readers.times.epochs import UNITS
from mach_spark.readers.times.parsing import is_time
from mach_spark.tensor.arrow import to_arrow


def written_labels(
    lookup: ModeLookup, kind: pa.DataType, unit: str | None, example: Callable[[], str]
) -> pa.Array:
    """Return all of a mode's labels as a column of this type holds them.

    Times that are numbers count in `unit`, and those that are text follow an `example`.
    """
    axis = lookup.axis
    try:
        if not axis.is_time:
            return _cast(to_arrow(axis.at()), kind)
        if is_time(kind):
            zoned = getattr(kind, "tz", None) is not None
            return to_arrow(axis.at() if zoned else axis.shown()).cast(kind)
        spellings = _spellings(lookup, kind, unit, example)
        return max(spellings, key=lambda labels: _times_read_back(lookup, labels))
    except (pa.ArrowException, ValueError) as error:
        raise InputError(
            f"cannot write the labels of new rows in column {axis.name!r}, which holds {kind} "
            f"({error}); convert it to text, numbers or timestamps"
        ) from None


def _cast(labels: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_time(kind):  # Arrow parses a time of day only as part of a timestamp.
        labels = pc.binary_join_element_wise("1970-01-01", labels, " ").cast(pa.timestamp("ns"))
    elif pa.types.is_decimal(kind):  # It refuses integers that might have too many digits.
        labels = labels.cast(pa.string())
    elif pa.types.is_duration(kind):
        labels = labels.cast(pa.int64())
    return labels.cast(kind)


def _spellings(
    lookup: ModeLookup, kind: pa.DataType, unit: str | None, example: Callable[[], str]
) -> Iterator[pa.Array]:
    """Yield the ways in which the times might be written, the most like the user's first."""
    axis = lookup.axis
    if unit in UNITS:
        nanoseconds = axis.at().view(np.int64)
        counts, rest = np.divmod(nanoseconds, UNITS[unit])
        yield _cast(to_arrow(nanoseconds / UNITS[unit] if rest.any() else counts), kind)
        return
    times = pd.DatetimeIndex(axis.at(), tz="UTC").tz_convert(axis.zone or "UTC")
    for time_format in [lookup.rules.format] if lookup.rules.format else _formats(example()):
        yield _cast(pa.array(times.strftime(time_format), pa.string()), kind)
    with suppress(pa.ArrowInvalid):
        yield _cast(pa.array(axis.text(), pa.string()), kind)


def _formats(example: str) -> list[str]:
    with warnings.catch_warnings(action="ignore"):  # that the day can't be where it was asked for
        guesses = [guess_datetime_format(example, dayfirst) for dayfirst in (False, True)]
    formats = [guess for guess in dict.fromkeys(guesses) if guess is not None]
    return [guess.replace("%z", "Z") for guess in formats] if example.endswith("Z") else formats


def _times_read_back(lookup: ModeLookup, labels: pa.Array) -> int:
    """Return how many of the labels are read as the times that they stand for."""
    try:
        return int(np.count_nonzero(lookup.find(labels) == np.arange(len(labels))))
    except InputError:  # The order of the dates is left open.
        return 0
