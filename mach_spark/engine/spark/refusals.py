"""Carry a task's InputError to the driver, to which Spark hands only the text of a traceback."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

from mach_spark.errors import EmptyInput, InputError, MissingInput, OverBudget

_ENVELOPE = re.compile(r"<mach-spark refusal ([0-9a-f]+)>")
_KINDS = {kind.__name__: kind for kind in (EmptyInput, MissingInput, OverBudget)}


@contextmanager
def packing_refusals() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        # The message is also there in plain words, for whoever reads the executor's log.
        packed = json.dumps([type(error).__name__, error.message]).encode().hex()
        raise RuntimeError(f"<mach-spark refusal {packed}> {error}") from None


def unpack_refusal(traceback: str) -> InputError | None:
    if (found := _ENVELOPE.search(traceback)) is None:
        return None
    kind, message = json.loads(bytes.fromhex(found[1]))
    return _KINDS.get(kind, InputError)(message)
