"""Run an S3 server on 127.0.0.1, with the bucket `data` and made-up keys.

    python scripts/mini_s3.py start DIR && . DIR/env.sh
    python scripts/mini_s3.py stop DIR

Needs SeaweedFS's `weed` on PATH, which conda-forge has as seaweedfs. Every start has an empty
bucket. Any user of this machine can reach the files while the server is up.
"""

import argparse
import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import boto3
import psutil
from botocore.exceptions import BotoCoreError, ClientError
from pid_file import end_server, find_server

HOST, BUCKET, REGION = "127.0.0.1", "data", "us-east-1"
KEY, SECRET = "made-up-key", "made-up-secret"
START_SECONDS = 120


def start(directory: Path) -> None:
    if running(directory):
        sys.exit(f"a server is already running in {directory}")
    if directory.exists() and any(directory.iterdir()) and not (directory / "s3.json").exists():
        sys.exit(f"{directory} holds other files; name a new directory")
    if not shutil.which("weed"):
        sys.exit("weed is not on PATH; install seaweedfs from conda-forge")
    shutil.rmtree(directory / "data", ignore_errors=True)
    (directory / "data").mkdir(parents=True)
    user = {"name": "user", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    identities = [user | {"actions": ["Admin", "Read", "Write", "List"]}]
    (directory / "s3.json").write_text(json.dumps({"identities": identities}))

    ports = free_ports()
    command = [
        *("weed", "server", "-s3", f"-s3.config={directory / 's3.json'}"),
        *(f"-ip={HOST}", f"-ip.bind={HOST}", "-master.telemetry=false", "-s3.port.iceberg=0"),
        *(f"-{name}={port}" for name, port in ports.items()),
        *("-master.volumeSizeLimitMB=1024", "-volume.max=64", "-volume.minFreeSpace=0"),
        *("-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
        f"-dir={directory / 'data'}",
    ]
    log = directory / "server.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=directory / "data",
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    (directory / "pid").write_text(str(process.pid))
    variables = environment(ports["s3.port"])
    (directory / "env.sh").write_text(
        "".join(f"export {name}={shlex.quote(value)}\n" for name, value in variables.items())
    )
    os.environ.update(variables)
    deadline = time.monotonic() + START_SECONDS
    while not takes_writes(variables["AWS_ENDPOINT_URL"]):
        if process.poll() is not None or time.monotonic() > deadline:
            stop(directory)
            sys.exit(f"the server did not start; see {log}")
        time.sleep(0.5)
    print(f"s3://{BUCKET} is up. To use it: . {shlex.quote(str(directory / 'env.sh'))}")


def environment(port: int) -> dict[str, str]:
    """The variables that point clients at this server, and keep them from looking elsewhere."""
    return {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": REGION,
        "AWS_DEFAULT_REGION": REGION,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


def takes_writes(endpoint: str) -> bool:
    client = boto3.client("s3", endpoint_url=endpoint)
    try:
        if not client.list_buckets()["Buckets"]:
            client.create_bucket(Bucket=BUCKET)
        client.put_object(Bucket=BUCKET, Key="ready", Body=b"ready")
        client.delete_object(Bucket=BUCKET, Key="ready")
    except (BotoCoreError, ClientError):
        return False
    return True


def free_ports() -> dict[str, int]:
    services = ("master", "volume", "filer", "s3")
    names = [f"{service}.port{kind}" for service in services for kind in ("", ".grpc")]
    with ExitStack() as stack:
        return {
            name: stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1]
            for name in names
        }


def stop(directory: Path) -> None:
    end_server(directory, running(directory))


def running(directory: Path) -> psutil.Process | None:
    return find_server(directory, f"-dir={directory / 'data'}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("directory", type=Path, help="holds the server's settings, data and log")
    options = parser.parse_args()
    (start if options.action == "start" else stop)(options.directory.resolve())


if __name__ == "__main__":
    main()
