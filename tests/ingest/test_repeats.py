import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mach_spark import InputError
from mach_spark.ingest.repeats import Repeats
from tests.cells import assert_same, pivot

OPTIONS = {"modes": ["host", "metric", "time"], "time_bucket": "5min"}


@given(
    values=st.lists(st.integers(0, 5), min_size=1, max_size=30),
    run=st.sampled_from([1, 3, 100, 3000]),
    start=st.integers(0, 500),
    changed=st.none() | st.integers(0, 8999),
    encoded=st.booleans(),
)
def test_a_column_comes_back_from_its_repeats(values, run, start, changed, encoded):
    column = np.resize(np.repeat(values, run), start + 9000)[start:]
    if changed is not None:
        column[changed] += 1
    array = pa.array(column)
    found = Repeats.of(array.dictionary_encode() if encoded else array)
    np.testing.assert_array_equal(found.expand(np.array(found.values.to_pylist())), column)
    if changed is None and len(set(values)) == len(values):
        assert len(found.values) <= 100


def table(order, steps=900):
    """Complete, with labels that are not in the alphabet's order."""
    times = pd.date_range("2025-01-01", periods=steps, freq="5min")
    labels = {"host": ["b", "d", "a", "c"], "metric": ["mem", "cpu", "disk"], "time": times}
    rows = pd.MultiIndex.from_product([labels[name] for name in order], names=order).to_frame(False)
    return rows.assign(value=np.random.default_rng(0).random(len(rows)))


@pytest.mark.parametrize("order", ["host,metric,time", "time,host,metric", "metric,time,host"])
def test_a_regular_table_is_its_pivot(prepared, tmp_path, order):
    rows = table(order.split(","))
    rows.to_parquet(tmp_path / "t.parquet", row_group_size=5000)
    cells, _ = prepared(tmp_path / "t.parquet", memory="4m", **OPTIONS)
    assert_same(cells, pivot(rows, modes=OPTIONS["modes"]))


def test_a_fault_in_a_regular_table_is_named_by_its_row(prepared, tmp_path):
    rows = table(["host", "metric", "time"])
    rows.loc[7000, "value"] = np.inf
    rows.to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="row 7,001"):
        prepared(tmp_path / "t.parquet", **OPTIONS)


def test_a_fit_imports_only_what_it_runs(tmp_path):
    table(["time", "host", "metric"]).to_parquet(tmp_path / "t.parquet")
    options = OPTIONS | {"standardize": "host,metric", "output": "model", "overwrite": True}
    slow = {"pandas", "scipy", "matplotlib", "pyspark", "numba"}
    unused = {"decomposition.cp", "decomposition.tucker.wavelet", "readers.json", "readers.text"}
    unused = slow | {f"mach_spark.{name}" for name in unused}
    program = (
        "import sys, mach_spark\n"
        f"mach_spark.decompose('t.parquet', 2, detector=False, **{options})\n"
        "print(sorted({'mach_spark.monitor.detector'} & set(sys.modules)))\n"
        f"mach_spark.decompose('t.parquet', 2, **{options})\n"
        f"print(sorted({unused} & set(sys.modules)))"
    )
    run = [sys.executable, "-c", program]
    subprocess.run(run, cwd=tmp_path, check=True)  # Compiling a kernel imports more.
    assert subprocess.check_output(run, cwd=tmp_path, text=True).split() == ["[]", "[]"]


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("memory", "assembled"), [("1m", False), ("1g", True)])
def test_a_table_with_gaps_is_its_pivot_in_one_array_or_not(
    prepared, caplog, shuffled, memory, assembled
):
    rows = table(["host", "metric", "time"], steps=4000).sample(frac=0.9, random_state=0)
    rows = rows if shuffled else rows.sort_values(OPTIONS["modes"])
    rows = rows.astype({"host": "category", "metric": "category"})
    with caplog.at_level("INFO", "mach_spark"):
        cells, _ = prepared(rows, memory=memory, **OPTIONS)
    assert_same(cells, pivot(rows.astype({"host": str, "metric": str}), modes=OPTIONS["modes"]))
    assert ("one dense array" in caplog.text) == assembled
