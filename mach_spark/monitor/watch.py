"""Spark Structured Streaming as a watcher: it finds new files and remembers each batch of them.

Only paths pass through Spark's query. The package's own readers open the files, so a stream takes
every format and table option that the other commands take.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mach_spark.engine.spark.session import NoJava, active_session, spark_session
from mach_spark.errors import InputError, cleaning_up
from mach_spark.options.monitor import WatchOptions
from mach_spark.storage.locate import spark_uri
from mach_spark.storage.location import Location
from mach_spark.storage.names import escape_glob

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.streaming import StreamingQuery

_SCHEMA = "path string, modificationTime timestamp, length long, content binary"
_SOURCE_OPTIONS = {
    "recursiveFileLookup": "true",
    # By default Spark ignores, in silence, a file that is a week older than the newest.
    "maxFileAge": "36500d",
}
_WATCHER_MEMORY = 2 << 30


@dataclass(frozen=True)
class FileBatch:
    """A batch that was not finished comes again, with the same number and paths."""

    stream: str  # the id that Spark keeps in the checkpoint
    number: int
    paths: list[str]


@contextmanager
def watcher_session() -> Iterator[SparkSession]:
    """The running session, or a small one for a stream whose batches need none."""
    with ExitStack() as stack:
        try:
            spark = active_session() or stack.enter_context(
                spark_session("local[1]", memory=_WATCHER_MEMORY)
            )
        except NoJava as error:
            raise InputError(
                "stream watches with Spark on either engine, so it needs Java, and "
                f"{error.where}; install Java 17"
            ) from error
        yield spark


def watch(
    spark: SparkSession,
    directory: Location,
    checkpoint: Location,
    options: WatchOptions,
    handle: Callable[[FileBatch], None],
) -> None:
    """Call `handle` at least once for each batch, in order. What it raises ends the watch."""
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    failures: list[Exception] = []

    def on_batch(frame: DataFrame, number: int) -> None:
        try:
            stream = json.loads(checkpoint.child("metadata").read_bytes())["id"]
            handle(FileBatch(stream, number, sorted(row.path for row in frame.collect())))
        except Exception as error:
            failures.append(error)  # It would come back from the JVM as mere text.
            raise

    try:
        query = _started(spark, directory, checkpoint, options, on_batch)
        try:
            while query.isActive:  # Ctrl-C would break the connection in a call that waits.
                time.sleep(0.2)
            query.awaitTermination()
        finally:
            with cleaning_up("stop the stream"):
                query.stop()
    except (Py4JJavaError, PySparkException) as error:
        if failures:
            raise failures[0] from None
        cause = error.java_exception.toString() if isinstance(error, Py4JJavaError) else error
        reason = str(cause).partition("\n")[0]
        raise OSError(f"cannot watch {directory} from {checkpoint}: {reason}") from error


def _started(
    spark: SparkSession,
    directory: Location,
    checkpoint: Location,
    options: WatchOptions,
    on_batch: Callable[[DataFrame, int], None],
) -> StreamingQuery:
    source = spark.readStream.format("binaryFile").schema(_SCHEMA).options(**_SOURCE_OPTIONS)
    if options.max_files is not None:
        source = source.option("maxFilesPerTrigger", options.max_files)
    paths = source.load(escape_glob(spark_uri(directory, spark))).select("path")
    writer = paths.writeStream.foreachBatch(on_batch).option(
        "checkpointLocation", spark_uri(checkpoint, spark)
    )
    if options.once:
        return writer.trigger(availableNow=True).start()
    return writer.trigger(processingTime=f"{options.interval} seconds").start()
