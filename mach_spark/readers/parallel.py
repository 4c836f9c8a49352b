"""Many small requests from the driver, each of which takes an object store tens of milliseconds."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_REQUESTS_AT_ONCE = 16


def in_parallel(request: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """Like `map`."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(request, *arguments))
