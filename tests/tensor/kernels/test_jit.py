"""The kernels' machine code: where it is kept, and what it refuses."""

import sys

import numpy as np
import pytest

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels.scatter import add_multiple
from tests import processes

PROGRAM = """
import sys
import numpy as np
from mach_spark.tensor.kernels.scatter import add_multiple
add_multiple(np.arange(6)[::2], 3, out := np.ones(3, np.int64))
print(out.tolist(), "numba" in sys.modules)
"""


def compiles(cache, *, warns=False):
    env = processes.environment(NUMBA_CACHE_DIR=str(cache))
    done = processes.run([sys.executable, "-c", PROGRAM], env=env)
    result, compiled = done.stdout.rsplit(" ", 1)
    assert result == "[1, 7, 13]"
    assert (f"cannot write to {cache}" in done.stderr) == warns
    return compiled.strip() == "True"


def test_only_the_first_process_loads_numba_and_damaged_code_is_replaced(tmp_path):
    assert [compiles(tmp_path), compiles(tmp_path)] == [True, False]
    [stored] = tmp_path.rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-9])
    assert [compiles(tmp_path), compiles(tmp_path)] == [True, False]


def test_a_cache_that_cannot_be_written_costs_time_and_is_named(tmp_path):
    (tmp_path / "file").touch()
    assert compiles(tmp_path / "file", warns=True)


def test_an_output_is_never_a_copy():
    with pytest.raises(TypeError, match="add_multiple writes only to writable, C-ordered"):
        add_multiple(np.arange(3), 1, np.zeros(6, np.int64)[::2])


@pytest.mark.parametrize("length", [0, 3])
def test_an_input_may_be_read_only_or_empty(length):
    column = np.arange(length)
    column.flags.writeable = False
    out = np.ones(length, np.int64)
    add_multiple(column, 2, out)
    np.testing.assert_array_equal(out, 1 + 2 * column)


def test_kernels_are_compiled_even_where_numba_is_turned_off(tmp_path):
    env = processes.environment(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DISABLE_JIT="1")
    assert processes.run([sys.executable, "-c", PROGRAM], env=env).stdout == "[1, 7, 13] True\n"


@kernel
def fill(value: "int", out: "Out") -> "None":
    """Annotated with strings, as under `from __future__ import annotations`."""
    for e in range(len(out)):
        out[e] = value


def test_an_output_is_known_by_a_postponed_annotation_too(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with pytest.raises(TypeError, match="fill writes only to writable, C-ordered"):
        fill(3, np.zeros(6)[::2])
    fill(3, out := np.zeros(2))
    assert out.tolist() == [3, 3]
