"""For spark-submit. It takes the arguments of `mach-spark report`."""

import runpy
import sys

sys.argv.insert(1, "report")
runpy.run_module("mach_spark", run_name="__main__")
