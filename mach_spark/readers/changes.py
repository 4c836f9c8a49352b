"""Notice that an input changed while it was being read."""

from functools import partial

from mach_spark.errors import InputError
from mach_spark.readers.parallel import in_parallel
from mach_spark.runtime import Runtime
from mach_spark.storage.location import FileInfo, Location


def changed(name: str) -> InputError:
    return InputError(f"{name} changed while it was being read; run again when it is at rest")


def verify_unchanged(
    runtime: Runtime, root: Location, files: list[FileInfo], error: BaseException | None
) -> None:
    """Raise if a file changed. That also explains most failures of a reader."""
    if error is not None and not isinstance(error, Exception):
        return
    try:
        now = set(root.files())
    except InputError:
        now = set()
    except Exception:
        if error is None:
            raise
        return  # A dead JVM must not hide the error that killed it.
    others = [file for file in files if file not in now]
    for file, again in zip(
        others, in_parallel(partial(_listed_again, runtime), others), strict=True
    ):
        if file not in again:
            raise changed(file.path) from error


def _listed_again(runtime: Runtime, file: FileInfo) -> list[FileInfo]:
    location = runtime.locate(file.path)
    return location.files() if location.exists() else []
