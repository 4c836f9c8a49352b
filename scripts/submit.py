"""Run spark-submit in YARN's cluster mode, then print what the job said and exit as it did.

    python scripts/submit.py --deploy-mode cluster ... jobs/decompose.py ...

The arguments are spark-submit's. By itself, it shows neither a job's summary nor its error.
"""

import getpass
import os
import re
import subprocess
import sys

from mach_spark.cli.yarn_record import DIRECTORY
from mach_spark.errors import InputError
from mach_spark.storage.locate import locate


def main() -> int:
    if sys.argv[1:] in ([], ["-h"], ["--help"]):
        print(__doc__)
        return 0
    application, home = None, f"hdfs:///user/{os.getenv('HADOOP_USER_NAME') or getpass.getuser()}"
    command = ["spark-submit", *sys.argv[1:]]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, errors="replace") as submit:
        for line in submit.stderr:
            sys.stderr.write(line)
            if found := re.search(r"application_\d+_\d+", line):
                application = found[0]
            if found := re.search(r"(\w+://\S+)/\.sparkStaging/", line):
                home = found[1]
    if application is None:
        return submit.returncode
    try:
        record = locate(f"{home}/{DIRECTORY}/{application}.txt").read_bytes().decode()
    except (InputError, OSError):
        print(
            f"the job left no record; see yarn logs -applicationId {application}", file=sys.stderr
        )
        return submit.returncode
    said, _, status = record.rpartition("exit status ")
    print(said, end="", file=sys.stderr if int(status) else sys.stdout)
    return int(status) or submit.returncode


if __name__ == "__main__":
    sys.exit(main())
