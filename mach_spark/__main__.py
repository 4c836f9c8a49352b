import sys

from mach_spark.cli import main
from mach_spark.cli.yarn_record import run_recorded

sys.exit(run_recorded(main))
