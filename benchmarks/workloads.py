"""The synthetic inputs of the timed benchmarks, and the commands that run on them."""

import multiprocessing
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import MACH_SPARK, Command, measure

_GENERATE = {
    "kernel-200": "kernel --shape 200,200,200",
    "kernel-500": "kernel --shape 500,500,500",
    "kernel-500-shuffled": "kernel --shape 500,500,500 --shuffle",
    "kernel-1000": "kernel --shape 1000,1000,1000",
    "monitoring": "monitoring --shape 500,10,8640 --indices",
    "table": "monitoring --shape 500,10,8640",
    "table-10x": "monitoring --shape 500,10,86400",
    "fleet": "monitoring --shape 1000,10,2028",
    "sparse": "sparse --shape 200000,50000,1000 --entries 10000000",
    "long-mode": "sparse --shape 5000000,1000,100 --entries 30000000",
}


def derived(path: Path, write: Callable[[Path], object]) -> Path:
    """Return a file or directory that is written on first use, and kept for later runs."""
    if not path.exists():
        partial = path.with_name(f"partial-{path.name}")
        # In a process of its own, since a child's peak memory is never reported below its parent's.
        writer = multiprocessing.get_context("fork").Process(target=write, args=(partial,))
        writer.start()
        writer.join()
        if writer.exitcode:
            sys.exit(f"could not write {path}")
        partial.rename(path)
    return path


@dataclass(frozen=True)
class Bench:
    data: Path
    work: Path
    repeats: int

    def input(self, name: str) -> Path:
        """Generated on first use, and kept for later runs."""
        if not (path := self.work / name).exists():
            measure([*MACH_SPARK, "generate", *_GENERATE[name].split(), "--output", path])
        return path

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Yield a path for an output that is deleted afterwards."""
        with tempfile.TemporaryDirectory(dir=self.work) as directory:
            yield Path(directory) / "output"

    def ours(self, path: Path, ranks: str, options: str = "") -> Command:
        output = ["--output", self.work / "model", "--overwrite", "--json"]
        return [*MACH_SPARK, "decompose", path, "--ranks", ranks, *output, *options.split()]

    def peer(self, setting: str, path: Path, ranks: str = "") -> Command:
        return [sys.executable, "-m", "benchmarks.peers", setting, path, ranks, self.work / "peer"]
