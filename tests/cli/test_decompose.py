import json

import numpy as np
import pytest

import mach_spark
from mach_spark.cli import main
from tests import reference as ref
from tests.comparing import contents
from tests.processes import BIN, MACH_SPARK, environment, run

X = ref.planted((12, 10, 14), (2, 2, 2), noise=0.1)


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ref.write(ref.entries(X), tmp_path / "x")


def decompose(options, data="x"):
    return main(["decompose", data, "--output", "model", *options.split()])


def test_json_is_one_object_on_stdout(data, capsys):
    assert decompose("--ranks 2,2,all -p 0.5 --seed 4 --json") == 0
    record, model = json.loads(capsys.readouterr().out), mach_spark.load("model")
    expected = {"shape": [12, 10, 14], "ranks": [2, 2, 14], "p": 0.5, "seed": 4, "entries": X.size}
    expected |= {"method": "refined", "engine": "local", "accuracy": model.accuracy}
    assert record.items() >= expected.items()
    assert record.keys() >= {"sampled", "scans", "seconds"}


def test_the_summary_marks_an_estimate_and_shows_the_energies(data, capsys):
    assert decompose("--ranks 2,2,2 -p 0.5 --max-scans 1") == 0
    summary = capsys.readouterr().out
    assert "(an estimate; likely" in summary
    assert "energy       i1: " in summary


def test_a_model_is_replaced_only_when_asked(data, capsys):
    decompose("--ranks 2,2,2")
    before = contents(data.parent / "model")
    assert decompose("--ranks 1,1,1") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents(data.parent / "model") == before
    assert decompose("--ranks 1,1,1 --overwrite") == 0
    assert mach_spark.load("model").ranks == (1, 1, 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--ranks 2 --max-error 0.1", "give either --ranks"),
        ("--ranks 2,2", "2 ranks, but the tensor has 3 modes"),
        ("--ranks 2,11,2", "rank 11 is larger than mode 'i2', which has 10 indices"),
        ("--ranks 2,0,2", "--ranks takes whole numbers from 1"),
        ("--ranks 2,2,2 -p 0", "-p must be a number in (0, 1]"),
        ("--ranks 2,2,2 -p 1.5", "-p must be a number in (0, 1]"),
        ("--ranks 2,2,2 -p nan", "-p must be a number in (0, 1]"),
        ("--ranks 2,2,2 -p 1e-9", "the sample is empty"),
        ("--ranks 2,2,2 --method als", "--method is refined, hooi or hosvd"),
        ("--ranks 2,2,2 --svd mllib --engine local", "--svd mllib needs Spark"),
        ("--ranks 9,9,9 --shape 2000000000,10,14 --memory 1g", "more than the memory budget"),
        ("--ranks 2,2,2 --rank 2", "unrecognized arguments"),
    ],
)
def test_bad_arguments_get_one_line_and_no_output(data, capsys, options, cause):
    assert decompose(f"{options} --quiet") == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert list(data.parent.iterdir()) == [data]


def test_an_all_zero_tensor_is_refused(data, capsys):
    ref.write(ref.entries(np.zeros((3, 4))), data.parent / "zeros")
    assert decompose("--ranks 1,1", "zeros") == 2
    assert "is all zero" in capsys.readouterr().err


def test_without_java_only_spark_is_refused(data):
    command = [*MACH_SPARK, "decompose", data, "--ranks", "2,2,2", "--output", "model"]
    bare = environment(PATH=str(BIN))
    bare.pop("JAVA_HOME", None)
    assert "Java" in run([*command, "--engine", "spark"], env=bare, status=2).stderr
    assert "local engine" in run(command, env=bare).stdout


def test_a_job_file_gives_options_and_the_command_line_wins(data, capsys):
    (data.parent / "job.toml").write_text("seed = 5\n[decompose]\nranks = [2, 2, 2]\np = 0.5\n")
    assert decompose("--config job.toml -p 0.8 --json") == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["seed"], record["ranks"], record["p"]) == (5, [2, 2, 2], 0.8)


def test_evaluate_says_plainly_that_the_theorem_does_not_apply(data, capsys):
    decompose("--ranks 2,2,2")
    assert main(["evaluate", "model", "x", "--against", "model", "--bound"]) == 0
    summary = capsys.readouterr().out
    assert "i3: rho 1.0000" in summary
    assert "its conditions fail, so t is no guarantee here" in summary
