"""Make this package importable on executors that do not have it."""

from __future__ import annotations

import logging
import sys
import tempfile
import weakref
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mach_spark.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parents[2]
_NEEDED = ("mach_spark", "numba", "numpy", "pandas", "pyarrow", "scipy", "threadpoolctl")
_ready: weakref.WeakSet[Any] = weakref.WeakSet()


def ship_package(spark: SparkSession) -> None:
    """Ask one executor what it lacks. Send this package; the compiled libraries cannot be sent."""
    context: Any = spark.sparkContext
    if context in _ready:
        return
    absent = _absent_modules(context)
    if libraries := [name for name in absent if name != "mach_spark"]:
        raise _unfit(context, f"lacks {', '.join(libraries)}")
    if absent:
        log.info("sending mach_spark to the executors, which do not have it")
        # Spark serves the file from here for as long as the application runs, then deletes it.
        archive = Path(tempfile.mkdtemp(dir=context._temp_dir), "mach_spark.zip")
        with zipfile.ZipFile(archive, "w", strict_timestamps=False) as bundle:
            for path in sorted(_PACKAGE.rglob("*.py")):
                bundle.write(path, path.relative_to(_PACKAGE.parent))
        search_path = list(sys.path)
        context.addPyFile(str(archive))
        sys.path[:] = search_path  # addPyFile puts the copy ahead of the driver's own package.
    _ready.add(context)


def _absent_modules(context: Any) -> list[str]:
    needed = _NEEDED

    # Nested, so that it is pickled by value and runs where this module is missing.
    def missing(_: int) -> list[str]:
        from importlib.util import find_spec

        return [name for name in needed if find_spec(name) is None]

    try:
        return context.parallelize([0], 1).flatMap(missing).collect()
    except Exception as error:
        if "Cannot run program" in str(error):
            raise _unfit(context, "cannot be started") from error
        if "PYTHON_VERSION_MISMATCH" in str(error):
            raise _unfit(context, f"is not the driver's version, {context.pythonVer}") from error
        raise


def _unfit(context: Any, reason: str) -> InputError:
    return InputError(
        f"the executors' Python ({context.pythonExec}) {reason}; name another in "
        "spark.pyspark.python, or send one with --archives (docs/operations.md)"
    )
