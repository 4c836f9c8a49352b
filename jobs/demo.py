"""For spark-submit. It takes the arguments of `mach-spark demo`."""

import runpy
import sys

sys.argv.insert(1, "demo")
runpy.run_module("mach_spark", run_name="__main__")
