"""Measure mach-spark, its peers and its routes. Run nothing else on the machine meanwhile."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

from benchmarks.workloads import Bench

# Each section is a function of that name in one of these modules.
MODULES = {
    "paper": ["paper"],
    "methods": ["methods", "gaps"],
    "outages": ["outages"],
    "causes": ["causes", "cause_constants"],
    "incidents": ["incidents", "peers_of_scores"],
    "tuning": ["tuning", "mechanisms"],
    "updates": ["updates", "detect"],
    "ageing": ["year", "many_windows", "long_history"],
    "gaps": ["imputing", "ratings", "penalty_search"],
    "cp_ranks": ["cp_ranks"],
    "compression": ["compression"],
    "kinds": ["kinds", "cp_speed", "cp_sparse", "wavelets"],
    "table": ["table", "real_table", "long_table", "spark_table", "text"],
    "speed": ["kernel", "shuffled", "sparse", "spark", "taxi"],
    "release": ["release"],
    "prepare": ["prepare"],
    "sampling": ["sampling"],
    "scaling": ["size", "cores", "routes", "long_mode"],
    "yarn": ["yarn"],
}
SECTIONS = {section: module for module, own in MODULES.items() for section in own}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)} (default: all)")
parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the real data")
parser.add_argument("--work", type=Path, default=Path("build/benchmarks"), help="needs about 16 GB")
parser.add_argument("--repeats", type=int, default=3)
given = parser.parse_args()
if unknown := set(given.sections) - set(SECTIONS):
    parser.error(f"there is no section {min(unknown)}")
if len(given.sections) == 1:
    [name] = given.sections
    print(f"## {name}\n", flush=True)
    given.work.mkdir(parents=True, exist_ok=True)
    section = getattr(importlib.import_module(f"benchmarks.{SECTIONS[name]}"), name)
    section(Bench(given.data.resolve(), given.work.resolve(), given.repeats))
else:
    # One process each, since a child's peak memory is never reported below its parent's.
    options = [f"--{key}={getattr(given, key)}" for key in ("data", "work", "repeats")]
    for name in given.sections or SECTIONS:
        subprocess.run([sys.executable, "-m", "benchmarks", name, *options], check=True)
