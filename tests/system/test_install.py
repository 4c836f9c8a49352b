"""What a user installs is complete: it runs the main job away from the checkout."""

import shutil
import sys

import pytest

import mach_spark
from tests.comparing import assert_same_model, write_tensor
from tests.processes import environment, run
from tests.support import ROOT
from tests.system.harness import install

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the files that git would commit here, with no earlier build among them."""
    copy = tmp_path_factory.mktemp("repository")
    listed = run(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], cwd=ROOT)
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    author = ["-c", "user.name=Test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=0"]
    for command in (["init"], ["add", "."], [*author, "commit", "--message", "Copy"]):
        run(["git", *command], cwd=copy)
    return copy


@pytest.fixture(scope="module")
def tensor(tmp_path_factory):
    return write_tensor(tmp_path_factory.mktemp("tensor"))


def test_a_wheel_runs_the_main_job_on_spark(repository, tensor, tmp_path):
    build = [sys.executable, "-m", "build", "--installer", "uv", "--outdir", tmp_path]
    run([*build, repository])  # by way of the sdist
    scripts = install(tmp_path / "venv", next(tmp_path.glob("*.whl")))
    assert files(package_beside(scripts)) == files(repository / "mach_spark")
    decompose(scripts, ["mach-spark", "decompose"], tensor, "spark")


def test_a_git_url_runs_the_main_job_and_a_driver_sends_the_package(repository, tensor, tmp_path):
    scripts = install(tmp_path / "venv", f"git+{repository.as_uri()}")
    package = package_beside(scripts)
    assert files(package) == files(repository / "mach_spark")
    decompose(scripts, ["mach-spark", "decompose"], tensor, "local")

    # Only the driver imports from the directory of its script.
    shutil.move(package, tmp_path / "driver" / "mach_spark")
    job = shutil.copy(ROOT / "jobs" / "decompose.py", tmp_path / "driver")
    submit = ["spark-submit", "--properties-file", ROOT / "conf" / "local.conf", job]
    assert "sending mach_spark" in decompose(scripts, submit, tensor, "spark")


def decompose(scripts, command, tensor, engine):
    """Check the model that the command writes, and return what it printed."""
    output = scripts.parent.with_name(f"model-{engine}")
    job = [*command, tensor, "--ranks", "3,3,3", "--output", output, "--engine", engine]
    result = run(job, env=environment(scripts), cwd=scripts.parent)
    model = mach_spark.load(output)
    assert model.fit.engine == engine
    assert_same_model(model, mach_spark.decompose(tensor, ranks=(3, 3, 3)))
    return result.stdout + result.stderr


def package_beside(scripts):
    return next(scripts.parent.glob("lib/*/site-packages/mach_spark"))


def files(package):
    found = (path for path in package.rglob("*") if path.is_file())
    return {path.relative_to(package) for path in found if "__pycache__" not in path.parts}
