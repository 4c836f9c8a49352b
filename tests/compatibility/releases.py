"""Run a user's program with a release and with the present code, and check what they found."""

import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mach_spark
from tests.comparing import contents
from tests.compatibility.inputs import SPIKE_STEPS, SPIKES, TIMES, write_inputs
from tests.processes import BIN, environment, run
from tests.support import ROOT


@dataclass(frozen=True)
class Run:
    """Where one version ran the program, and what the program saw."""

    directory: Path
    seen: dict

    def input(self, name):
        return self.directory.parent / "inputs" / f"{name}.parquet"

    def day(self, number):
        return self.input(f"day-{number:02}")

    def window(self, number):
        return self.input(f"window-{number}")


def run_program(program, directory, scripts, jobs, package_in, **variables):
    directory.mkdir()
    command = [scripts / "python", Path(__file__).with_name(program), jobs]
    run(command, env=environment(scripts, **variables), cwd=directory)
    package, seen = pickle.loads((directory / "seen.pickle").read_bytes())
    assert Path(package).is_relative_to(package_in)
    return Run(directory, seen)


def run_release(work, commit, program):
    """Its libraries have the versions that are installed here, so that only our code differs."""
    source = work / "source"
    venv = work / "venv"
    pins = work / "pins.txt"
    run(["git", "archive", "--output", work / "source.zip", commit], cwd=ROOT)
    shutil.unpack_archive(work / "source.zip", source)
    uv = [sys.executable, "-m", "uv"]
    installed = run([*uv, "pip", "freeze", "--python", sys.executable]).stdout.splitlines()
    pins.write_text("\n".join(pin for pin in installed if "==" in pin and "mach-spark" not in pin))
    run([*uv, "venv", "--python", sys.executable, venv])
    run([*uv, "pip", "install", "--python", venv, "--constraint", pins, source])
    return run_program(program, work / "release", venv / "bin", source / "jobs", venv)


def run_both(work, commit, program):
    """Return the runs of the "release" at `commit` and of the "present" code."""
    write_inputs(work / "inputs")
    with ThreadPoolExecutor() as pool:
        release = pool.submit(run_release, work, commit, program)
        directory = work / "present"
        present = run_program(program, directory, BIN, ROOT / "jobs", ROOT, PYTHONPATH=str(ROOT))
        return {"release": release.result(), "present": present}


def assert_quantized_model_is_refused(release, directory):
    """The release names the version as the reason, and changes nothing."""
    model = directory / "model"
    mach_spark.decompose(np.ones((3, 4, 5)), max_error=0.1, quantize=True, output=model)
    np.save(directory / "x.npy", np.ones((3, 4, 5)))
    before = contents(model)
    scripts = release.directory.parent / "venv" / "bin"
    for command in ("evaluate", "update"):
        words = [scripts / "python", "-m", "mach_spark", command, "model", "x.npy"]
        done = subprocess.run(
            words, env=environment(scripts), cwd=directory, capture_output=True, text=True
        )
        assert done.returncode == 2, done.stderr
        assert "format version 3" in done.stderr
        assert "upgrade mach-spark" in done.stderr
        assert "Traceback" not in done.stderr
    assert contents(model) == before


def assert_spike_is_worst(scores, day):
    host, metric, first = SPIKES[day]
    worst = next(found for found in scores["incidents"] if found["culprits"])  # not a silence
    assert (worst["labels"], worst["culprits"][0]) == ({"host": host}, metric)
    assert worst["start"] <= str(TIMES[first + SPIKE_STEPS - 1])
    assert worst["end"] >= str(TIMES[first])
    assert worst["peak"] > scores["threshold"]
    assert worst["trace"]["series"] == f"{host}/{metric}"
    assert 0 < scores["alerts"] < 0.05 * scores["rows"]


def assert_report_shows(page, *days):
    for host, metric, _ in map(SPIKES.get, days):
        assert f"{host}/{metric}" in page.read_text(encoding="utf-8")
