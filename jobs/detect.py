"""For spark-submit. It takes the arguments of `mach-spark detect`."""

import runpy
import sys

sys.argv.insert(1, "detect")
runpy.run_module("mach_spark", run_name="__main__")
