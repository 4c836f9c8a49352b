"""Run HDFS and YARN on 127.0.0.1: a NameNode, a DataNode, a ResourceManager, two NodeManagers.

    python scripts/mini_cluster.py start DIR && . DIR/env.sh
    python scripts/mini_cluster.py dfs DIR -put data.parquet data.parquet
    python scripts/mini_cluster.py stop DIR

Needs a JDK, Maven and pyspark. Every start has an empty HDFS. There is no authentication, so any
user of this machine can run commands as you while the cluster is up.
"""

import argparse
import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path
from xml.sax.saxutils import escape

import psutil
from pid_file import end_server, find_server
from pyspark.find_spark_home import _find_spark_home

HOST = "127.0.0.1"
ANY_PORT = f"{HOST}:0"
LAUNCHER = Path(__file__).resolve().with_name("MiniCluster.java")
JAVA_HOME = Path(
    os.environ.get("JAVA_HOME") or Path(shutil.which("java") or "").resolve() / "../.."
)
START_SECONDS = 300

POM = """<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>local</groupId><artifactId>mini-cluster</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.hadoop</groupId>
      <artifactId>hadoop-client-minicluster</artifactId>
      <version>{version}</version>
    </dependency>
    <!-- The ResourceManager needs it, and the artifact above leaves it out. -->
    <dependency>
      <groupId>org.bouncycastle</groupId>
      <artifactId>bcpkix-jdk18on</artifactId>
      <version>1.82</version>
    </dependency>
    <!-- Hadoop 3.3, which Spark 3.5 has, expects this in the JDK. -->
    <dependency>
      <groupId>org.glassfish.jaxb</groupId>
      <artifactId>jaxb-runtime</artifactId>
      <version>2.3.9</version>
    </dependency>
  </dependencies>
</project>
"""

LOGGING = """rootLogger.level = ${sys:level:-info}
rootLogger.appenderRef.stderr.ref = stderr
appender.stderr.type = Console
appender.stderr.name = stderr
appender.stderr.target = SYSTEM_ERR
appender.stderr.layout.type = PatternLayout
appender.stderr.layout.pattern = %d %p %c{1}: %m%n
"""


def start(directory: Path) -> None:
    if running(directory):
        sys.exit(f"a cluster is already running in {directory}")
    if directory.exists() and any(directory.iterdir()) and not (directory / "pom.xml").exists():
        sys.exit(f"{directory} holds other files; name a new directory")
    for name in ("conf", "data", "lib", "logs"):
        shutil.rmtree(directory / name, ignore_errors=True)
        (directory / name).mkdir(parents=True)
    jars = Path(_find_spark_home(), "jars")
    fetch_hadoop(directory, jars)
    configure(directory)
    with zipfile.ZipFile(directory / "data" / "spark.zip", "w", strict_timestamps=False) as archive:
        for jar in jars.iterdir():
            archive.write(jar, jar.name)

    log = directory / "logs" / "cluster.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            [*java(directory), str(LAUNCHER), str(directory)],
            cwd=directory,
            env=os.environ | {"JAVA_HOME": str(JAVA_HOME.resolve()), "SPARK_LOCAL_IP": HOST},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    (directory / "pid").write_text(str(process.pid))
    deadline = time.monotonic() + START_SECONDS
    while not (directory / "data" / "ready").exists():
        if process.poll() is not None or time.monotonic() > deadline:
            stop(directory)
            sys.exit(f"the cluster did not start; see {log}")
        time.sleep(0.2)
    print(f"HDFS and YARN are up. To use them: . {shlex.quote(str(directory / 'env.sh'))}")


def stop(directory: Path) -> None:
    end_server(directory, running(directory))


def running(directory: Path) -> psutil.Process | None:
    return find_server(directory, str(directory))


def java(directory: Path) -> list[str]:
    return [
        str(JAVA_HOME.resolve() / "bin" / "java"),
        "-Xmx1g",
        "-XX:TieredStopAtLevel=1",
        "--add-opens=java.base/java.lang=ALL-UNNAMED",  # for the Guice in YARN's web pages
        f"-Djava.io.tmpdir={directory / 'data'}",
        f"-Dlog4j2.configurationFile={directory / 'lib' / 'log4j2.properties'}",
        "-cp",
        f"{directory / 'conf'}:{directory / 'lib'}/*",
    ]


def fetch_hadoop(directory: Path, spark_jars: Path) -> None:
    """Hadoop's daemons, at the version of the client inside Spark, and Spark's logging jars."""
    version = next(spark_jars.glob("hadoop-client-api-*.jar")).stem.rpartition("-")[2]
    (directory / "pom.xml").write_text(POM.format(version=version))
    goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
    options = ["-DoutputDirectory=lib", "-DexcludeGroupIds=org.slf4j"]
    subprocess.run(["mvn", "-q", "-B", goal, *options], cwd=directory, check=True, stdout=2)
    for jar in [*spark_jars.glob("log4j-*.jar"), *spark_jars.glob("slf4j-api-*.jar")]:
        shutil.copy(jar, directory / "lib")
    (directory / "lib" / "log4j2.properties").write_text(LOGGING)


def configure(directory: Path) -> None:
    conf = directory / "conf"
    name_node, *resource_manager = free_addresses(6)
    services = ("", ".scheduler", ".resource-tracker", ".admin", ".webapp")
    write_xml(
        conf / "core-site.xml",
        {
            "fs.defaultFS": f"hdfs://{name_node}",
            "hadoop.tmp.dir": directory / "data",
            # Absent, so the web pages make up a secret and read none from the home directory.
            "hadoop.http.authentication.signature.secret.file": directory / "data" / "no-secret",
        },
    )
    write_xml(
        conf / "hdfs-site.xml",
        {
            "dfs.replication": 1,
            "dfs.namenode.http-address": ANY_PORT,
            "dfs.datanode.hostname": HOST,
            "dfs.datanode.address": ANY_PORT,
            "dfs.datanode.http.address": ANY_PORT,
            "dfs.datanode.ipc.address": ANY_PORT,
        },
    )
    write_xml(
        conf / "yarn-site.xml",
        {
            **{
                f"yarn.resourcemanager{service}.address": address
                for service, address in zip(services, resource_manager, strict=True)
            },
            "yarn.resourcemanager.hostname": HOST,
            "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": 200,
            "yarn.scheduler.minimum-allocation-mb": 256,
            "yarn.nodemanager.hostname": HOST,
            "yarn.nodemanager.address": ANY_PORT,
            "yarn.nodemanager.localizer.address": ANY_PORT,
            "yarn.nodemanager.webapp.address": ANY_PORT,
            "yarn.nodemanager.resource.memory-mb": 8192,
            "yarn.nodemanager.resource.cpu-vcores": 4,
            "yarn.nodemanager.env-whitelist": "JAVA_HOME,LANG,SPARK_LOCAL_IP",
            # Physical memory is enforced. Address space says nothing about a JVM or BLAS.
            "yarn.nodemanager.vmem-check-enabled": "false",
            "yarn.nodemanager.disk-health-checker.max-disk-utilization-per-disk-percentage": 100,
        },
    )
    write_xml(
        conf / "capacity-scheduler.xml",
        {
            "yarn.scheduler.capacity.root.queues": "default",
            "yarn.scheduler.capacity.root.default.capacity": 100,
            "yarn.scheduler.capacity.maximum-am-resource-percent": 0.5,
        },
    )
    quick_start = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    spark_defaults = {
        "spark.yarn.archive": "hdfs:///spark/spark.zip",
        "spark.ui.enabled": "false",
        "spark.yarn.appMasterEnv.SPARK_LOCAL_IP": HOST,
        "spark.executorEnv.SPARK_LOCAL_IP": HOST,
        # No client of S3 in a container is to look for a cloud machine's credentials.
        "spark.yarn.appMasterEnv.AWS_EC2_METADATA_DISABLED": "true",
        "spark.executorEnv.AWS_EC2_METADATA_DISABLED": "true",
        # Kept between applications, so that only a node's first one compiles the kernels.
        "spark.yarn.appMasterEnv.NUMBA_CACHE_DIR": directory / "data" / "numba",
        "spark.executorEnv.NUMBA_CACHE_DIR": directory / "data" / "numba",
        "spark.driver.defaultJavaOptions": quick_start,
        "spark.executor.defaultJavaOptions": quick_start,
        "spark.yarn.am.extraJavaOptions": quick_start,
    }
    (conf / "spark-defaults.conf").write_text(
        "".join(f"{key} {value}\n" for key, value in spark_defaults.items())
    )
    (directory / "env.sh").write_text(
        "".join(f"export {k}={shlex.quote(v)}\n" for k, v in environment(directory).items())
    )


def environment(directory: Path) -> dict[str, str]:
    """The variables that point spark-submit at the cluster."""
    conf = str(directory / "conf")
    return {"HADOOP_CONF_DIR": conf, "SPARK_CONF_DIR": conf, "SPARK_LOCAL_IP": HOST}


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [f"{HOST}:{server.getsockname()[1]}" for server in servers]


def write_xml(path: Path, settings: dict[str, object]) -> None:
    properties = "".join(
        f"  <property><name>{name}</name><value>{escape(str(value))}</value></property>\n"
        for name, value in settings.items()
    )
    path.write_text(f"<configuration>\n{properties}</configuration>\n")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["start", "stop", "dfs"])
    parser.add_argument("directory", type=Path, help="holds the cluster's settings, data and logs")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="as for `hdfs dfs`")
    options = parser.parse_args()
    directory = options.directory.resolve()
    if options.action == "dfs":
        shell = ["-Dlevel=error", "org.apache.hadoop.fs.FsShell", *options.arguments]
        return subprocess.run([*java(directory), *shell]).returncode
    (start if options.action == "start" else stop)(directory)
    return 0


if __name__ == "__main__":
    sys.exit(main())
