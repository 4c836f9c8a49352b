"""For spark-submit --master local[1]: copy the summary of an interval to this machine.

    spark-submit --master 'local[1]' jobs/summary.py OUTPUT/summaries/2025-03-01T0000.json COPY

A scheduler's worker may have neither this package nor a client for the file system, but it has
spark-submit.
"""

import re
import sys
from importlib.util import find_spec
from pathlib import Path

from pyspark.sql import SparkSession

source, copy = sys.argv[1:]
with SparkSession.builder.getOrCreate() as spark:
    if find_spec("mach_spark"):  # It reads S3 without Hadoop's jars.
        from mach_spark.storage.locate import locate

        text = locate(source, spark).read_bytes().decode()
    else:
        literal = re.sub(r"([\\*?\[\]{}])", r"\\\1", re.sub("^s3:", "s3a:", source))
        text = spark.read.text(literal, wholetext=True).first().value
Path(copy).write_text(text, encoding="utf-8")
