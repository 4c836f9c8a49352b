"""For spark-submit. It takes the arguments of `mach-spark update`."""

import runpy
import sys

sys.argv.insert(1, "update")
runpy.run_module("mach_spark", run_name="__main__")
