"""For spark-submit. It takes the arguments of `mach-spark interval`."""

import runpy
import sys

sys.argv.insert(1, "interval")
runpy.run_module("mach_spark", run_name="__main__")
