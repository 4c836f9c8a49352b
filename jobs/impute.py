"""For spark-submit. It takes the arguments of `mach-spark impute`."""

import runpy
import sys

sys.argv.insert(1, "impute")
runpy.run_module("mach_spark", run_name="__main__")
