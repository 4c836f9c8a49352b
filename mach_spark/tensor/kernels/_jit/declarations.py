"""What a kernel's source declares beside the kernel itself, for the loader and the compiler."""

from collections.abc import Callable
from typing import Annotated, Any, ParamSpec

import numpy as np

P = ParamSpec("P")
Out = Annotated[np.ndarray, "written"]
ArgumentType = tuple[str, int]  # an argument's dtype and dimensions; a scalar has none
HELPERS: list[Callable[..., Any]] = []


def helper(function: Callable[P, Any]) -> Callable[P, Any]:
    """Mark a function that kernels call."""
    HELPERS.append(function)
    return function
