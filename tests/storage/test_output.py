import os
import signal
import subprocess
import sys

import pytest

from mach_spark.errors import InputError
from mach_spark.storage import local
from mach_spark.storage.locate import locate
from mach_spark.storage.output import check_output, exclusive, published, publishing, writing

# Publishes "new", and kills itself just before the n-th call that changes a directory.
KILLED_WRITER = """
import os, signal, sys
from mach_spark.storage import local
from mach_spark.storage.locate import locate
from mach_spark.storage.output import writing

path, steps, exchange = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "True"
if not exchange:
    local._exchange = lambda first, second: False

def count(event, arguments):
    global steps
    if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"):
        steps -= 1
        if steps < 0:
            os.kill(os.getpid(), signal.SIGKILL)

with writing(locate(path), overwrite=True, marker="marker") as directory:
    sys.addaudithook(count)
    directory.mkdir()
    for name in ("marker", "data"):
        (directory / name).write_text("new")
"""

LOCK_HOLDER = """
import sys
from mach_spark.storage.locate import locate
from mach_spark.storage.output import exclusive

with exclusive(locate(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def publish(path, text, overwrite=True):
    with writing(locate(path), overwrite=overwrite, marker="marker") as directory:
        directory.mkdir()
        for name in ("marker", "data"):
            (directory / name).write_text(text)


def contents(path):
    return [published(locate(path)).child(name).read_bytes() for name in ("marker", "data")]


@pytest.fixture(params=[True, False], ids=["exchange", "two renames"])
def exchange(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(local, "_exchange", lambda first, second: False)
    return request.param


def test_an_output_is_replaced_only_with_overwrite(tmp_path, exchange):
    (tmp_path / "out").mkdir()
    publish(tmp_path / "out", "old", overwrite=False)
    with pytest.raises(InputError, match="overwrite=True"):
        publish(tmp_path / "out", "new", overwrite=False)
    publish(tmp_path / "out", "new")
    assert contents(tmp_path / "out") == [b"new", b"new"]
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize(("marker", "message"), [("marker", "has no marker"), (None, "directory")])
def test_overwrite_spares_a_directory_of_other_things(tmp_path, marker, message):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match=message):
        check_output(locate(tmp_path), overwrite=True, marker=marker)


def test_the_working_directory_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="inside it"):
        publish(".", "new")


def test_checking_leaves_nothing_and_finds_a_file_in_the_way(tmp_path):
    check_output(locate(tmp_path / "a" / "b"), overwrite=False)
    assert os.listdir(tmp_path) == []
    (tmp_path / "a").touch()
    with pytest.raises(InputError, match="not a directory"):
        check_output(locate(tmp_path / "a" / "b"), overwrite=False)


def test_a_failure_keeps_the_old_file(tmp_path):
    def fail():
        with writing(locate(tmp_path / "out.npz"), overwrite=True) as path:
            assert path.suffix == ".npz"
            path.write_text("new")
            raise KeyboardInterrupt

    (tmp_path / "out.npz").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_slower_of_two_writers_does_not_overwrite(tmp_path):
    def slower():
        with publishing(locate(tmp_path / "out"), overwrite=False, marker="marker") as partial:
            partial.child("marker").write_bytes(b"slow")
            publish(tmp_path / "out", "fast")
            assert partial.exists()

    with pytest.raises(InputError, match="exists"):
        slower()
    assert contents(tmp_path / "out") == [b"fast", b"fast"]


def test_a_symbolic_link_is_written_through(tmp_path):
    publish(tmp_path / "real", "old")
    (tmp_path / "link").symlink_to("real")
    publish(tmp_path / "link", "new")
    assert contents(tmp_path / "real") == [b"new", b"new"]


def test_a_kill_at_any_step_leaves_the_old_output_or_the_new(tmp_path, exchange):
    out, seen = tmp_path / "out", set()
    for steps in range(20):
        publish(out, "old")
        assert os.listdir(tmp_path) == ["out"]
        command = [sys.executable, "-c", KILLED_WRITER, out, str(steps), str(exchange)]
        if (status := subprocess.run(command).returncode) == 0:
            break
        assert status == -signal.SIGKILL
        seen.add(tuple(contents(out)))
    assert seen == {(b"old", b"old"), (b"new", b"new")}


def test_a_lock_keeps_others_out_until_its_holder_is_killed(tmp_path):
    model = locate(tmp_path / "model")
    command = [sys.executable, "-c", LOCK_HOLDER, str(model)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(InputError, match="another job"), exclusive(model, wait=0.1):
            pass
        holder.kill()
    with exclusive(model, wait=0):
        pass
