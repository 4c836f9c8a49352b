"""For spark-submit. It takes the arguments of `mach-spark stream`."""

import runpy
import sys

sys.argv.insert(1, "stream")
runpy.run_module("mach_spark", run_name="__main__")
