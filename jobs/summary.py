"""For spark-submit --master local[1]: copy the summary of an interval to this machine.

    spark-submit --master 'local[1]' jobs/summary.py OUTPUT 2025-03-01T00:00 COPY

A scheduler's worker may have neither this package nor a client for the file system, but it has
spark-submit.
"""

import re
import runpy
import sys
from contextlib import redirect_stdout
from datetime import datetime
from importlib.util import find_spec

from pyspark.sql import SparkSession

output, start, copy = sys.argv[1:]
with open(copy, "w", encoding="utf-8") as file:
    if find_spec("mach_spark"):  # It reads S3 without Hadoop's jars.
        sys.argv[1:] = ["interval", "summary", f"--start={start}", f"--output={output}"]
        sys.argv += ["--input=unused", "--json"]
        with redirect_stdout(file):
            runpy.run_module("mach_spark", run_name="__main__")  # which exits
    literal = re.sub(r"([\\*?\[\]{}])", r"\\\1", re.sub("^s3:", "s3a:", output.rstrip("/")))
    source = f"{literal}/summaries/{datetime.fromisoformat(start):%Y-%m-%dT%H%M}.json"
    with SparkSession.builder.getOrCreate() as spark:
        file.write(spark.read.text(source, wholetext=True).first().value)
