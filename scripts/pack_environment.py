"""Pack Python, this package and its dependencies into one archive for `spark-submit --archives`.

    python scripts/pack_environment.py dist/environment.tar.gz

The nodes then need no Python of their own: only Linux on the same processor type, with a glibc no
older than this machine's. Libraries are packed at the versions installed beside this interpreter,
so that a driver in client mode matches its executors.
"""

import argparse
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# These belong to the node's own C library and must match its loader.
GLIBC = re.compile(r"(ld-linux.*|lib(c|m|dl|rt|util|pthread|resolv))\.so")

LAUNCHER = """#!/bin/sh
home=$(cd "$(dirname "$0")/.." && pwd -P)
export PYTHONHOME="$home" PYTHONNOUSERSITE=1
export PYTHONPATH="${PYTHONPATH:+$PYTHONPATH:}$home/packages"
export LD_LIBRARY_PATH="$home/shared${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
# A container can write only to its working directory.
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$PWD/numba-cache}"
export MPLCONFIGDIR="${MPLCONFIGDIR:-$PWD/matplotlib-cache}"
exec "$home/bin/interpreter" "$@"
"""


def copy_interpreter(home: Path) -> None:
    executable = Path(sys.executable).resolve()
    (home / "bin").mkdir(parents=True)
    shutil.copy(executable, home / "bin" / "interpreter")
    (home / "bin" / "python").write_text(LAUNCHER)
    (home / "bin" / "python").chmod(0o755)

    library = Path(sysconfig.get_path("stdlib"))
    unused = ("*-packages", "test", "idlelib", "*tkinter*", "ensurepip", "config-*", "*.opt-?.pyc")
    shutil.copytree(
        library,
        home / library.relative_to(sys.base_prefix),
        ignore=shutil.ignore_patterns(*unused),
        ignore_dangling_symlinks=True,
    )

    (home / "shared").mkdir()
    modules = [path for path in library.glob("lib-dynload/*.so") if "tkinter" not in path.name]
    linked = subprocess.run(["ldd", executable, *modules], capture_output=True, text=True).stdout
    for name, path in set(re.findall(r"(\S+) => (/.*) \(0x", linked)):
        if not GLIBC.match(Path(name).name):
            shutil.copy(path, home / "shared" / Path(name).name)


def requirements_of(extras: list[str]) -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional, found = project["optional-dependencies"], list(project["dependencies"])
    for extra in extras:
        if extra not in optional:
            sys.exit(f"there is no extra {extra!r}; choose from {', '.join(optional)}")
        for line in optional[extra]:
            others = re.fullmatch(r"mach-spark\[(.*)\]", line)
            found += requirements_of(others[1].split(",")) if others else [line]
    # Spark sends its own pyspark to every container, and no other version would work with it.
    return [line for line in found if not line.startswith("pyspark")]


def installer() -> list[str]:
    """uv where there is one: it is faster, and the venvs that it makes have no pip."""
    if uv := shutil.which("uv"):
        return [uv, "pip", "install", "--python", sys.executable, "--link-mode=copy"]
    return [sys.executable, "-m", "pip", "install", "--no-compile"]


def install_packages(requirements: list[str], target: Path, work: Path) -> None:
    installed = {found.name: found.version for found in metadata.distributions()}
    constraints = work / "constraints.txt"
    constraints.write_text("".join(f"{name}=={version}\n" for name, version in installed.items()))
    pip = [*installer(), "--quiet", "--target", str(target)]
    subprocess.run([*pip, "--constraint", constraints, *requirements], check=True)

    # Built from a copy, because setuptools would pick up stale files from an earlier build/.
    source = work / "source"
    shutil.copytree(ROOT / "mach_spark", source / "mach_spark")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    shutil.rmtree(target / "bin", ignore_errors=True)
    subprocess.run([*pip, "--no-deps", source], check=True)

    for tests in list(target.glob("*/**/tests")):
        shutil.rmtree(tests, ignore_errors=True)
    # Containers cannot write bytecode, and would compile every module at every start.
    compile_all = [sys.executable, "-m", "compileall", "-qq", "-j0"]
    subprocess.run([*compile_all, "--invalidation-mode=unchecked-hash", target])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("output", type=Path, help="a name that ends in .tar.gz")
    parser.add_argument("--extras", default="", help="whose libraries to add, such as delta,xarray")
    options = parser.parse_args()
    output, requirements = options.output, requirements_of(re.findall(r"[^,]+", options.extras))
    if not output.name.endswith(".tar.gz"):
        parser.error("the name must end in .tar.gz, which tells YARN to unpack it")
    if sys.platform != "linux":
        parser.error("run this on Linux, since it packs this machine's interpreter")
    with tempfile.TemporaryDirectory() as directory:
        work = Path(directory)
        home = work / "environment"
        copy_interpreter(home)
        install_packages(requirements, home / "packages", work)
        with tarfile.open(work / output.name, "w:gz", compresslevel=1) as archive:
            for entry in sorted(home.iterdir()):
                archive.add(entry, entry.name)
        output.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(work / output.name, output)
    print(f"{output}: {output.stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
