"""In YARN's cluster mode, leave what a command printed where the one who submitted it can read it.

The driver's output goes to a container's log, and YARN tells spark-submit only that it failed.
"""

import io
import os
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from typing import TextIO

from mach_spark.errors import cleaning_up

DIRECTORY = "mach-spark-runs"  # beside .sparkStaging, so by default in the user's home on HDFS
_KEPT_CHARACTERS = 1 << 16
_KEPT_SECONDS = 30 * 24 * 3600
_SHIPPED_SETTINGS = "__spark_conf__/__hadoop_conf__"


def run_recorded(command: Callable[[], int]) -> int:
    """Run a command, which returns its exit status."""
    staging = os.environ.get("SPARK_YARN_STAGING_DIR")
    if not (staging and "CONTAINER_ID" in os.environ):
        return command()
    said, status = [""], 1
    try:
        with (
            redirect_stdout(_Copying(sys.stdout, said)),
            redirect_stderr(_Copying(sys.stderr, said)),
        ):
            status = command()
    except Exception as error:
        said[0] += f"{type(error).__name__}: {error}\n"
        raise
    finally:
        with cleaning_up(f"record the outcome in {DIRECTORY}"):
            _record(staging, f"{said[0]}exit status {status}\n")
    return status


class _Copying(io.TextIOBase):
    def __init__(self, stream: TextIO, said: list[str]) -> None:
        self._stream, self._said = stream, said

    def write(self, text: str) -> int:
        self._said[0] = (self._said[0] + text)[-_KEPT_CHARACTERS:]
        self._stream.write(
            text.encode(self._stream.encoding, "backslashreplace").decode(self._stream.encoding)
        )
        return len(text)

    def flush(self) -> None:
        self._stream.flush()


def _record(staging: str, text: str) -> None:
    from mach_spark.storage.locate import locate

    if os.path.isdir(_SHIPPED_SETTINGS):
        os.environ.setdefault("HADOOP_CONF_DIR", os.path.abspath(_SHIPPED_SETTINGS))
    application = locate(staging)
    directory = application.parent.parent.child(DIRECTORY)
    directory.child(f"{application.name}.txt").write_bytes(text.encode(errors="replace"))
    for file in directory.files():
        name = file.path.rpartition("/")[2]
        if name.startswith("application_") and time.time() - file.modified / 1e9 > _KEPT_SECONDS:
            directory.child(name).remove()
