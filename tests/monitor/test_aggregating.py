import numpy as np
import pyarrow as pa
import pytest

from mach_spark.monitor.aggregating import aggregated

TIMES = {
    "dates": np.datetime64("2024-03-01", "us") + np.arange(50) * np.timedelta64(5, "m"),
    "numbers": np.arange(-25, 25) / 2,
    "text": np.array([f"w{n:02}" for n in range(50)]),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("coded", [False, True])
def test_groups_are_those_of_arrow(kind, coded):
    random = np.random.default_rng(0)
    columns = {
        "label": random.choice(["b", "a", "é"], 200),
        "column": random.choice([-1, 3, 10**12], 200),
        "alerting": random.random(200) < 0.3,
        "alerts": random.integers(0, 3, 200),
        "peak": np.where(np.arange(200) == 199, np.nan, random.normal(size=200)),
        "time": random.choice(TIMES[kind], 200),
    }
    table = pa.table(columns)
    keys = ["label", "column", "alerting"]
    order = [(key, "ascending") for key in keys]
    expected = table.group_by(keys).aggregate([("alerts", "sum"), ("peak", "max"), ("time", "min")])
    halves = [table[:100], table[100:]]
    if coded:  # Each half has a dictionary of its own.
        halves = [half.set_column(0, "label", half["label"].dictionary_encode()) for half in halves]
    functions = {"alerts": np.add, "peak": np.fmax, "time": np.fmin}
    found = aggregated(pa.concat_tables(halves), keys, functions)
    assert found.sort_by(order) == expected.rename_columns(table.column_names).sort_by(order)
