"""Processes that die, disks that refuse, and files that change or rot."""

import json
import logging
import os
import shutil
import subprocess
import sys
import time

import psutil
import pytest

import mach_spark
from tests.comparing import assert_same_model, contents, write_tensor
from tests.processes import MACH_SPARK, environment, run, spark_submit, started
from tests.support import ROOT

# Replaces a model again and again. Each writer is killed one file operation later than the last,
# and what it leaves is copied. Without `exchange`, directories are swapped as on HDFS and NFS.
KILLED_WRITERS = """
import itertools, os, shutil, signal, sys
import mach_spark, mach_spark.storage.local

old, new = map(mach_spark.load, sys.argv[1:3])
if sys.argv[3] == "no exchange":
    mach_spark.storage.local._exchange = lambda first, second: False

def die_at(operation):
    count = itertools.count()
    def hook(event, arguments):
        if event in ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir"):
            if next(count) == operation:
                os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)

for operation in range(500):
    old.save(f"{operation}/model")
    if (writer := os.fork()) == 0:
        die_at(operation)
        new.save(f"{operation}/model", overwrite=True)
        os._exit(0)
    if os.waitpid(writer, 0)[1] != signal.SIGKILL:
        break
"""

# A file system of 256 KiB, which only this shell and its children see.
FULL_DISK = """
mount -t tmpfs -o size=1m tmpfs disk || exit 77
cp -r earlier disk/model
cat /dev/zero > disk/filler 2> /dev/null
truncate --size=-8K disk/filler
"$@" 2> refusal; echo $? > status
cp -r disk after
rm disk/filler
"$@" && cp -r disk/model rerun
"""


@pytest.fixture(scope="module")
def tensor(tmp_path_factory):
    return write_tensor(tmp_path_factory.mktemp("tensor"))


@pytest.fixture(scope="module")
def earlier(tensor, tmp_path_factory):
    """A saved model of ranks 2,2,2."""
    path = tmp_path_factory.mktemp("earlier") / "model"
    mach_spark.decompose(tensor, ranks=(2, 2, 2), output=path)
    return path


@pytest.mark.system
def test_a_killed_executor_changes_nothing(tensor, tmp_path):
    events = tmp_path / "events"
    events.mkdir()
    settings = {
        "eventLog.enabled": "true",
        "eventLog.dir": events,
        "eventLog.compress": "false",
        "eventLog.rolling.enabled": "false",
        "executor.memoryOverhead": "1g",
        "ui.enabled": "false",
    }
    # Executors in JVMs of their own. With joins they hold cached blocks and shuffle files.
    submit = spark_submit("--master", "local-cluster[2,1,1024]")
    submit += [
        word for item in settings.items() for word in ("--conf", "spark.{}={}".format(*item))
    ]
    job = [ROOT / "jobs/decompose.py", tensor, "--ranks", "3,3,3", "-p", "0.3"]
    job += ["--mode-product", "join", "--output", tmp_path / "model"]

    def logged():
        return "".join(path.read_text() for path in events.glob("app-*"))

    with started([*submit, *job], env=environment(), cwd=tmp_path) as driver:
        while '"ShuffleMapTask"' not in logged():
            assert driver.poll() is None
            time.sleep(0.05)
        # spark-submit can leave a zombie among them, which has no command line.
        children = [p for p in psutil.Process(driver.pid).children() if p.status() != "zombie"]
        next(p for p in children if "--executor-id" in p.cmdline()).kill()
        assert driver.wait(900) == 0

    assert "SparkListenerTaskStart" in logged().partition("SparkListenerExecutorRemoved")[2]
    expected = mach_spark.decompose(tensor, ranks=(3, 3, 3), p=0.3)
    assert_same_model(mach_spark.load(tmp_path / "model"), expected)


@pytest.mark.parametrize("swap", ["exchange", "no exchange"])
def test_a_writer_killed_at_any_step_leaves_the_old_model_or_the_new(
    swap, tensor, earlier, tmp_path
):
    old = mach_spark.load(earlier)
    new = mach_spark.decompose(tensor, ranks=(3, 3, 3), output=tmp_path / "new")
    runs = tmp_path / "runs"
    runs.mkdir()
    run([sys.executable, "-c", KILLED_WRITERS, earlier, tmp_path / "new", swap], cwd=runs)

    replaced = []
    for directory in sorted(runs.iterdir(), key=lambda path: int(path.name)):
        found = mach_spark.load(directory / "model")
        replaced.append(found.ranks == new.ranks)
        assert_same_model(found, new if replaced[-1] else old, tolerance=0)
        new.save(directory / "model", overwrite=True)
        assert_same_model(mach_spark.load(directory / "model"), new, tolerance=0)
        assert os.listdir(directory) == ["model"]
    assert replaced == sorted(replaced)
    assert replaced.count(False) > 10
    assert replaced.count(True) > 1


@pytest.mark.system
def test_a_full_disk_keeps_the_earlier_model(tensor, earlier, tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("this user cannot mount a small file system")
    (tmp_path / "disk").mkdir()
    shutil.copytree(earlier, tmp_path / "earlier")
    job = ["decompose", tensor, "--ranks", "3,3,3", "--output", "disk/model", "--overwrite"]
    run([*private, "sh", "-c", FULL_DISK, "sh", *MACH_SPARK, *job], cwd=tmp_path)

    refusal = (tmp_path / "refusal").read_text()
    assert (tmp_path / "status").read_text() == "1\n"
    assert "no room to write" in refusal
    assert "Traceback" not in refusal
    assert sorted(os.listdir(tmp_path / "after")) == ["filler", "model"]
    assert contents(tmp_path / "after" / "model") == contents(earlier)
    assert mach_spark.load(tmp_path / "rerun").ranks == (3, 3, 3)


def test_an_unwritable_output_is_found_before_the_data_is_read(tensor, earlier, tmp_path):
    output = shutil.copytree(earlier, tmp_path / "locked" / "model")
    unreadable = tmp_path / "truncated.parquet"
    unreadable.write_bytes((tensor / "part-0.parquet").read_bytes()[:-100])
    # Root ignores permissions, unless it gives that right up.
    user = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] * (os.geteuid() == 0)
    job = [*user, *MACH_SPARK, "decompose", "--ranks", "3,3,3", "--output", output, "--overwrite"]

    output.parent.chmod(0o555)
    assert f"cannot write {output}: Permission denied" in run([*job, unreadable], status=2).stderr
    assert contents(output) == contents(earlier)
    output.parent.chmod(0o755)
    run([*job, tensor])
    assert mach_spark.load(output).ranks == (3, 3, 3)


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
@pytest.mark.parametrize("change", ["rewritten", "removed"])
def test_input_that_changes_between_scans_is_refused(change, engine, request, caplog, tmp_path):
    if engine == "spark":
        request.getfixturevalue("spark")
    tensor = write_tensor(tmp_path / "tensor")
    other = write_tensor(tmp_path / "other", seed=1)

    def after_the_first_scan(record):
        if record.getMessage() == "finding a start in the sample":
            (tensor / "part-1.parquet").unlink()
            if change == "rewritten":
                shutil.copy(other / "part-1.parquet", tensor)

    caplog.set_level(logging.INFO, "mach_spark")
    caplog.handler.addFilter(after_the_first_scan)
    request.addfinalizer(lambda: caplog.handler.removeFilter(after_the_first_scan))
    with pytest.raises(mach_spark.InputError, match=r"part-1\.parquet changed while"):
        mach_spark.decompose(
            tensor, ranks=(3, 3, 3), p=0.1, engine=engine, output=tmp_path / "model"
        )
    assert not (tmp_path / "model").exists()


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 4] ^= 1
    path.write_bytes(data)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-20])


def edit(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("core.parquet", flip_a_bit, "damaged.*core.parquet"),
        ("factor-2.parquet", cut_short, "damaged.*factor-2.parquet"),
        ("factor-3.parquet", os.remove, "damaged.*factor-3.parquet"),
        ("model.json", cut_short, "damaged"),
        ("model.json", edit(fit=None), "damaged"),
        ("model.json", os.remove, "not a model: it has no model.json"),
        ("model.json", edit(format_version=99), "format version 99, newer.*upgrade"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(name, damage, message, earlier, tmp_path):
    model = shutil.copytree(earlier, tmp_path / "model")
    damage(model / name)
    with pytest.raises(mach_spark.InputError, match=message):
        mach_spark.load(model)
