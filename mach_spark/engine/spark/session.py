"""Borrow the caller's Spark session, or start a quiet one and stop it afterwards."""

from __future__ import annotations

import logging
import os
import shutil
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from mach_spark.engine.machine import MIB, usable_cores
from mach_spark.engine.spark.resources import local_heap
from mach_spark.engine.spark.shipping import ship_package
from mach_spark.errors import InputError, cleaning_up

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

_LOG_SETTINGS = Path(__file__).with_name("log4j2.properties")
_JVM_NOISE = (b"WARNING: ", b"Setting default log level", b"To adjust logging level")
_NO_CONNECT = (
    "Spark Connect is not supported, because it has no RDDs; use spark-submit or a classic "
    "session (`--master`), with SPARK_REMOTE unset"
)

# Defaults only: whatever the site or the user has set wins.
_DEFAULTS = {"spark.sql.session.timeZone": "UTC"}
_LOCAL_DEFAULTS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": str(2 * usable_cores()),
}


class NoJava(InputError):
    """There is no Java to start Spark with. `where` says where it was looked for."""

    def __init__(self, where: str) -> None:
        super().__init__(
            f"the Spark engine needs Java, and {where}; install Java 17 or use `--engine local`"
        )
        self.where = where


def under_spark_submit() -> bool:
    """Whether spark-submit started this process, and so has a JVM waiting for it."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def active_session() -> SparkSession | None:
    """The session that this process already runs, if any. Starts nothing."""
    if "pyspark" not in sys.modules:
        return None
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    if SparkContext._active_spark_context is None:
        return None
    return SparkSession.getActiveSession() or SparkSession.builder.getOrCreate()


@contextmanager
def spark_session(
    master: str | None, *, memory: int | None = None, existing: SparkSession | None = None
) -> Iterator[SparkSession]:
    """A session whose executors can import this package.

    `existing`, or else the active session, is used as it is and left running. `memory` is the
    budget in bytes for all processes on this machine, of which a new JVM takes a share.
    """
    if existing is not None:
        connect = ".connect." in type(existing).__module__
    else:
        connect = (master or "").startswith("sc://") or any(
            name in os.environ for name in ("SPARK_REMOTE", "SPARK_CONNECT_MODE_ENABLED")
        )
    if connect:
        raise InputError(_NO_CONNECT)
    with ExitStack() as stack:
        spark = existing or active_session()
        if spark is None:
            spark = stack.enter_context(_new_session(master, memory))
        elif master not in (None, spark.sparkContext.master):
            log.warning(
                "using the running session on %s, not %s", spark.sparkContext.master, master
            )
        ship_package(spark)
        yield spark


@contextmanager
def _new_session(master: str | None, memory: int | None) -> Iterator[SparkSession]:
    # It concerns Spark's own conversions to pandas, which this package does not use.
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    with ExitStack() as stack:
        if os.environ.get("SPARK_HOME") and not under_spark_submit():
            _use_spark_home(os.environ["SPARK_HOME"])
        from pyspark import SparkConf, SparkContext
        from pyspark.sql import SparkSession

        if under_spark_submit() or SparkContext._gateway is not None:
            SparkContext._ensure_initialized()
            _quieten(SparkContext._jvm)
        else:
            master = master or "local[*]"
            stack.enter_context(_jvm(master, memory))

        conf = SparkConf()
        master = master or conf.get("spark.master", None) or "local[*]"
        conf.setMaster(master).setIfMissing("spark.app.name", "mach-spark")
        local = master.startswith("local")
        for key, value in (_DEFAULTS | _LOCAL_DEFAULTS if local else _DEFAULTS).items():
            conf.setIfMissing(key, value)
        if master == "yarn":
            # A container can write neither to its unpacked archives nor to a home directory.
            conf.setIfMissing("spark.executorEnv.NUMBA_CACHE_DIR", "numba-cache")
        # pyspark reads only the variable; it is spark-submit that sets it from the property.
        python = sys.executable if local else conf.get("spark.pyspark.python", None)
        with _environment({"PYSPARK_PYTHON": python} if python else {}):
            try:
                spark = SparkSession.builder.config(conf=conf).getOrCreate()
            except Exception as error:
                if "Could not parse Master URL" in str(error):
                    raise InputError(_bad_master(master)) from error
                raise
        try:
            yield spark
        finally:
            with cleaning_up("stop Spark"):
                spark.stop()


def _use_spark_home(home: str) -> None:
    """Import the pyspark that matches the site's own Spark, not the one that pip installed."""
    import findspark

    if not Path(home, "bin", "spark-submit").exists():
        raise InputError(f"SPARK_HOME is {home}, which has no bin/spark-submit; fix or unset it")
    # findspark would also point remote executors at this machine's interpreter.
    with _environment({"PYSPARK_PYTHON": os.environ.get("PYSPARK_PYTHON", "python3")}):
        findspark.init(home)


@contextmanager
def _jvm(master: str, memory: int | None) -> Iterator[None]:
    """Run a JVM of our own. It ends with the session, so that no setting outlives the job."""
    from pyspark import SparkConf, SparkContext
    from pyspark.find_spark_home import _find_spark_home
    from pyspark.java_gateway import launch_gateway

    _check_java()
    if not master.startswith(("local", "yarn", "spark://", "k8s://", "mesos://")):
        raise InputError(_bad_master(master))
    if master == "yarn" and not {"HADOOP_CONF_DIR", "YARN_CONF_DIR"} & set(os.environ):
        log.warning("HADOOP_CONF_DIR is not set; Spark needs it, here or in spark-env.sh")
    conf = SparkConf(loadDefaults=False).setMaster(master).setAppName("mach-spark")
    conf.set("spark.ui.showConsoleProgress", "false")  # The launcher takes us for a shell.
    home = _find_spark_home()
    environment = {"SPARK_HOME": home}
    options = []
    if not Path(os.environ.get("SPARK_CONF_DIR", f"{home}/conf"), "log4j2.properties").exists():
        options.append(f"-Dlog4j2.configurationFile={_LOG_SETTINGS.as_uri()}")
    if master.startswith("local") or memory:
        heap = local_heap(memory) // MIB
        conf.set("spark.driver.memory", f"{heap}m")
    if master.startswith("local"):
        conf.set("spark.driver.maxResultSize", f"{heap // 2}m")
        environment["SPARK_LOCAL_IP"] = "127.0.0.1"
        # With an arena for each of its threads, the JVM keeps hundreds of MiB that it has freed.
        environment["MALLOC_ARENA_MAX"] = os.environ.get("MALLOC_ARENA_MAX", "2")
        # The optimizing compiler would take a core from the Python workers for most of a short job.
        options.append("-XX:TieredStopAtLevel=1")
        # `local[*]` takes the JVM's count, and not every JVM knows a container's limit.
        options.append(f"-XX:ActiveProcessorCount={usable_cores()}")
    environment["SPARK_SUBMIT_OPTS"] = " ".join([*options, os.environ.get("SPARK_SUBMIT_OPTS", "")])

    # The JVM's output goes through a filter to stderr, since stdout is for results.
    reader, writer = os.pipe()
    relay = threading.Thread(target=_relay, args=(os.fdopen(reader, "rb"),), daemon=True)
    relay.start()
    try:
        with _environment(environment):
            gateway = launch_gateway(conf, {"stdout": writer, "stderr": writer})
    except RuntimeError as error:
        raise InputError(
            "Spark's JVM did not start; Spark 4 needs Java 17 or later, see JAVA_HOME"
        ) from error
    finally:
        os.close(writer)
    try:
        SparkContext._ensure_initialized(gateway=gateway)
        yield
    finally:
        SparkContext._gateway = SparkContext._jvm = None
        gateway.shutdown()
        gateway.proc.stdin.close()  # The JVM exits at the end of its input.
        try:
            gateway.proc.wait(30)
        except subprocess.TimeoutExpired:
            gateway.proc.kill()


def _relay(output: IO[bytes]) -> None:
    with output:
        for line in output:
            if line.strip() and not line.startswith(_JVM_NOISE):
                with suppress(OSError, ValueError):
                    sys.stderr.write(line.decode(errors="replace"))


def has_java() -> bool:
    home = os.environ.get("JAVA_HOME")
    return bool(shutil.which("java", path=os.path.join(home, "bin") if home else None))


def _check_java() -> None:
    if not has_java():
        home = os.environ.get("JAVA_HOME")
        where = f"JAVA_HOME ({home}) has none" if home else "there is none on PATH"
        raise NoJava(where)


def _bad_master(master: str) -> str:
    return f"{master!r} is not a Spark master; use local[N], yarn, spark://HOST:PORT or k8s://URL"


def _quieten(jvm: Any) -> None:
    """Replace Spark's built-in logging, which is chatty. A site's own settings stay."""
    # Spark loads its built-in settings at its first message, which would undo ours.
    utilities = getattr(getattr(jvm.org.apache.spark.util, "Utils$"), "MODULE$")
    utilities.initializeLogIfNecessary(False, True)
    log4j = jvm.org.apache.logging.log4j
    source = log4j.LogManager.getContext(False).getConfiguration().getConfigurationSource()
    built_in = source.getLocation() is None or "org/apache/spark/" in source.getLocation()
    if built_in and _LOG_SETTINGS.is_file():  # It is no file when imported from a zip archive.
        log4j.core.config.Configurator.reconfigure(jvm.java.net.URI(_LOG_SETTINGS.as_uri()))


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
