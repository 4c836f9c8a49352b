"""Libraries that few users need, which are imported only when a job calls for them."""

import importlib
from types import ModuleType

from mach_spark.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say that `purpose` needs it and how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which can't be imported ({error}); install it with: "
            f"pip install 'mach-spark[{extra}]'"
        ) from error
