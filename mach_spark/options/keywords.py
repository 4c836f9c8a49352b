"""The options that several functions take: the type and the description of each keyword.

Editors and mypy read these types, and `documented` copies the descriptions into `help()`.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta, tzinfo
from typing import Annotated, Any, TypedDict, TypeVar, get_args, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])
Names = str | Iterable[str] | None  # a list, or text with commas
Numbers = str | Iterable[int] | None


class RunKeywords(TypedDict, total=False):
    engine: Annotated[str | None, '"auto" (local unless the job needs Spark), "local" or "spark".']
    master: Annotated[str | None, 'A Spark master, such as "local[4]" or "yarn".']
    memory: Annotated[str | int | None, 'The budget, such as "4g". Default: 3/4 of the machine.']
    overwrite: Annotated[bool | None, "Whether to replace an earlier output."]


class TableKeywords(TypedDict, total=False):
    modes: Annotated[
        Names, "The columns of labels (default: indices in i1..id), or an array's mode names."
    ]
    labels: Annotated[
        Mapping[str, Any] | Sequence[Any] | None,
        "For an array: the labels of its modes, as a dict by mode name or a list.",
    ]
    value: Annotated[str | None, 'The column of values. Default: "value".']
    count: Annotated[bool | None, "Count rows in place of reading values."]
    metrics: Annotated[Names, 'A wide table\'s columns, or patterns, that become mode "metric".']
    host_label: Annotated[
        str | None, 'The label of Prometheus\' series that is the host. Default: "instance".'
    ]
    time_bucket: Annotated[str | timedelta | None, 'Floor times to a grid: "5min", "1d", "1mo".']
    counters: Annotated[Names, "Metrics that only grow: use their increase per second."]
    absent_values: Annotated[
        str | float | Iterable[str | float] | None, "Values that mean no reading, such as -9999."
    ]
    duplicates: Annotated[str | None, 'What repeated coordinates get: "sum", "mean" or "error".']
    standardize: Annotated[Names, "Take z-scores within each label of these modes."]
    shape: Annotated[Numbers, "Widen the modes of index columns to these lengths."]
    index_base: Annotated[int | None, "The first index, 0 or 1, of index columns and .tns files."]
    bad_rows: Annotated[str | None, '"error", or "skip" to count malformed rows and go on.']
    columns: Annotated[Names, "The column names of text without a header."]
    delimiter: Annotated[str | None, 'One character, "tab" or "space". Default: detected.']
    encoding: Annotated[str | None, 'Of text, such as "cp1251". Default: detected.']
    decimal: Annotated[str | None, 'The decimal mark, "." or ",". Default: detected.']
    date_order: Annotated[str | None, '"dmy", "mdy" or "ymd", for dates such as 03/04/2024.']
    time_unit: Annotated[str | None, 'Of times that are numbers: "s", "ms", "us" or "ns".']
    time_format: Annotated[str | None, 'For strptime, such as "%d.%m.%Y". Default: detected.']
    time_zone: Annotated[
        str | tzinfo | None, "Of times that state none, of day edges and of output. Default: UTC."
    ]


class JobKeywords(TableKeywords, RunKeywords):
    """The keywords of a function that reads data."""


def documented(function: Function) -> Function:
    """Spell out a function's `**options: Unpack[...]` in its signature and its docstring.

    The function then refuses keywords that the type does not list.
    """
    signature = inspect.signature(function)
    *own, options = signature.parameters.values()
    hints = get_type_hints(get_args(options.annotation)[0], include_extras=True)
    section = "Other Parameters\n----------------\n"
    for name, hint in hints.items():
        kind, description = get_args(hint)
        own.append(inspect.Parameter(name, options.KEYWORD_ONLY, default=None, annotation=kind))
        section += f"{name}\n    {description}\n"
    full = signature.replace(parameters=own)

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        full.bind(*arguments, **keywords)
        return function(*arguments, **keywords)

    checked.__signature__ = full  # type: ignore[attr-defined]
    checked.__doc__ = (inspect.getdoc(function) or "").replace(
        "Examples\n", f"{section}\nExamples\n"
    )
    return checked  # type: ignore[return-value]
