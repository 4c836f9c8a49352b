"""Recognize tensor files: FROSTT's bare lines, ParTI's header and Tensor Toolbox's forms."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from mach_spark.errors import InputError
from mach_spark.readers.columns import find_column
from mach_spark.readers.text.layout import Dialect, TextLayout
from mach_spark.readers.text.request import TextRequest

COMMENT = r"[#%].*"
_ENTRY = r"(-?\d[\d.eE+-]*\s+)+([-+]?[\d.][\d.,eE+-]*|(?i:[-+]?(nan|inf)))"
_NOT_DATA = {
    "ktensor": "a CP model (ktensor), not data; export full(model) as a tensor",
    "ttensor": "a Tucker model (ttensor), not data; export full(model) as a tensor",
    "matrix": "a matrix, not a tensor; export it as a tensor or sptensor",
}


def tensor_layout(lines: Sequence[str], request: TextRequest, name: str) -> TextLayout | None:
    """The layout of a tensor file that starts with `lines`, or None if it is not one."""
    if request.labels or request.columns:
        return None
    content = [
        (number, fields)
        for number, line in enumerate(lines, 1)
        if (fields := re.sub(COMMENT, "", line).split())
    ]
    if not content:
        return None
    first = " ".join(content[0][1]).lower()
    if first in _NOT_DATA:
        raise InputError(f"{name} holds {_NOT_DATA[first]}")

    def integers(position: int, count: int, what: str) -> list[int]:
        if position >= len(content):
            raise InputError(f"{name} ends in its header, before {what}")
        number, fields = content[position]
        if len(fields) != count or not all(re.fullmatch(r"[0-9]{1,18}", f) for f in fields):
            raise InputError(f"{name}, line {number}: expected {what}, not {' '.join(fields)!r}")
        return [int(field) for field in fields]

    shape, entries, skip = None, None, 0
    if first in ("sptensor", "tensor") or first.isdecimal():
        at = 0 if first.isdecimal() else 1
        (order,) = integers(at, 1, "the number of modes")
        shape = tuple(integers(at + 1, order, f"the sizes of {order} modes"))
        skip = content[at + 1][0]
        if first == "sptensor":
            (entries,) = integers(3, 1, "the number of entries")
            skip = content[3][0]
        elif first == "tensor":
            entries = math.prod(shape)
    elif re.fullmatch(_ENTRY, first):
        order = Counter(len(fields) for _, fields in content).most_common(1)[0][0] - 1
    else:
        return None

    dense = first == "tensor"
    indices = {} if dense else {f"i{mode + 1}": mode for mode in range(order)}
    for number in request.numbers:
        find_column(number, ["value"], f"the tensor file {name}")
    return TextLayout(
        dialect=Dialect(" ", aligned=True),
        skip=skip,
        header=(*indices, "value"),
        labels={},
        indices=indices,
        numbers=dict.fromkeys(request.numbers or ["value"], len(indices)),
        kind="dense" if dense else "sparse",
        shape=shape,
        entries=entries,
    )
