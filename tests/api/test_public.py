"""What a Python user sees: help, types, examples, and errors in terms of keywords."""

import ast
import doctest
import inspect
import pickle
import re
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError, words
from mach_spark.cli import main
from mach_spark.options.keywords import RunKeywords, TableKeywords
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from tests import processes
from tests.comparing import contents
from tests.support import ROOT

FUNCTIONS = [name for name in mach_spark.__all__ if name.islower()]
ON_SPARK = ("score_frame", "stream", "unfold")
X = np.random.default_rng(0).random((4, 5, 6))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_describes_every_keyword(name):
    function = getattr(mach_spark, name)
    assert function.__module__.startswith("mach_spark.api.")
    described = re.findall(r"^(\w+)\n    \S", inspect.getdoc(function), re.MULTILINE)
    assert set(inspect.signature(function).parameters) <= set(described)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.spark] * (n in ON_SPARK)) for n in FUNCTIONS]
)
def test_the_example_runs(name, request, tmp_path, monkeypatch):
    spark = request.getfixturevalue("spark") if name in ON_SPARK else None
    monkeypatch.chdir(tmp_path)
    scope = {"mach_spark": mach_spark, "np": np, "pd": pd, "Path": Path, "spark": spark}
    text = inspect.getdoc(getattr(mach_spark, name))
    example = doctest.DocTestParser().get_doctest(text, scope, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize(
    ("keywords", "options"), [(RunKeywords, RunOptions), (TableKeywords, TableOptions)]
)
def test_every_option_is_a_keyword(keywords, options):
    assert set(keywords.__annotations__) == {field.name for field in fields(options)}


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="time_buckets"):
        mach_spark.decompose(X, (2, 2, 2), time_buckets="1h")


@pytest.mark.system
def test_mypy_rejects_a_misspelt_keyword_and_knows_the_results(tmp_path):
    program = [
        "import mach_spark",
        "model: mach_spark.Model = mach_spark.decompose('x', (2, 2), time_bucket='1h')",
        "mach_spark.report(model, 'r.html'); mach_spark.export(model, 'm', format='npz')",
        "size: int = model.core.size + mach_spark.score(model, 'x').incidents[0].steps",
        "mach_spark.decompose('x', (2, 2), time_buckets='1h')",
        "mach_spark.score(model, 'x').alarms",
        "mach_spark.decompse('x')",
    ]
    (tmp_path / "user.py").write_text("\n".join(program))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "user.py"]
    env = processes.environment(MYPYPATH=str(ROOT))
    found = processes.run(command, cwd=tmp_path, env=env, status=1).stdout
    assert re.findall(r"^user.py:(\d+): error", found, re.MULTILINE) == ["5", "6", "7"]


def test_subpackages_do_not_hide_the_functions_of_their_names():
    program = "import mach_spark.report.components, mach_spark.export.arrays\n"
    program += "print(callable(mach_spark.report), callable(mach_spark.export))"
    assert processes.run([sys.executable, "-c", program]).stdout == "True True\n"


def test_an_error_names_a_keyword_in_python_and_a_flag_in_a_command(tmp_path, capsys):
    with pytest.raises(InputError, match='use method="refined" with missing="ignore"') as raised:
        mach_spark.decompose(X, (2, 2, 2), method="hooi", missing="ignore")
    assert pickle.loads(pickle.dumps(raised.value)).message == raised.value.message
    command = ["decompose", "x", "--output", str(tmp_path / "m"), "--ranks", "2,2,2"]
    assert main([*command, "--method", "hooi", "--missing", "ignore"]) == 2
    assert "use --method refined with --missing ignore" in capsys.readouterr().err


def test_no_error_has_a_flag_that_python_would_show():
    bare = []
    for file in Path(mach_spark.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        for node in (node for node in nodes if isinstance(node, ast.Raise)):
            if "cli" not in file.parts and re.search(r"[ ('\"]--[a-z]", ast.unparse(node)):
                bare.append(f"{file.name}:{node.lineno}")
    assert bare == []


@pytest.mark.parametrize("no", ["false", "False", "no", "0", "off", False, 0])
def test_overwrite_is_read_for_what_it_says(no, tmp_path):
    model = mach_spark.decompose(X, (2, 2, 2), output=tmp_path / "model")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="exists; use overwrite=True"):
        mach_spark.decompose(X, (1, 1, 1), output=tmp_path / "model", overwrite=no)
    with pytest.raises(InputError, match="exists; use overwrite=True"):
        model.save(tmp_path / "model", overwrite=no)
    assert contents(tmp_path) == before


def test_other_switches_are_read_alike():
    rows = pd.DataFrame({"a": ["x", "y"], "b": ["x", "x"], "value": [3.0, 4.0]})
    assert mach_spark.decompose(rows, (1, 1), modes="a,b", count="false").fit.norm == 5
    with pytest.raises(InputError, match="count is true or false, not 'maybe'"):
        mach_spark.decompose(rows, (1, 1), modes="a,b", count="maybe")


@pytest.mark.parametrize("function", ["evaluate", "score", "update"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standardize": "i1"}, "leave out `standardize`"),
        ({"shape": (9, 9, 9)}, "leave out `shape`"),
        ({"value": "cpu"}, "has no columns, so `value` does not apply"),
    ],
)
def test_table_options_that_cannot_apply_to_a_model_are_refused(function, options, message):
    with pytest.raises(InputError, match=message):
        getattr(mach_spark, function)(mach_spark.decompose(X, (2, 2, 2)), X, **options)


def test_table_options_may_repeat_the_model_s_own():
    model = mach_spark.decompose(X, (2, 2, 2), standardize="i1")
    found = mach_spark.evaluate(model, X, standardize="i1")
    assert found.accuracy == pytest.approx(model.accuracy)


@pytest.mark.parametrize("power", range(7))
def test_a_size_never_has_an_exponent(power):
    sizes = [words.size(n * 1024**power) for n in (1, 999.4, 999.6, 1000, 1023.9)]
    assert all(re.fullmatch(r"[\d.,]+ [kMGTP]?B", size) for size in sizes), sizes
