"""Counters as rates, and values that mean no reading."""

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.ingest.open import open_like
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from tests.cells import assert_same, pivot

MODES = ["host", "metric", "time"]
TABLE = {"modes": MODES, "time_bucket": "5min"}
WIDE = TABLE | {"metrics": "cpu,sent"}


def fleet(readings=60, every=100, hosts="abc"):
    """Readings at uneven times of a gauge, and of a counter that restarts twice on each host."""
    random, frames = np.random.default_rng(0), []
    for host in hosts:
        seconds = np.arange(readings) * every + random.integers(0, 50, readings)
        increase = pd.Series(random.integers(500, 1000, readings), dtype=float)
        life = np.searchsorted(np.array([1, 2]) * readings // 3 + ord(host) % 3, increase.index)
        own = {"host": host, "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")}
        own |= {"cpu": random.random(readings), "sent": increase.groupby(life).cumsum()}
        frames.append(pd.DataFrame(own | {"increase": increase, "took": pd.Series(seconds).diff()}))
    return pd.concat(frames, ignore_index=True)


def planted(frame):
    frame = frame.assign(time=frame["time"].dt.floor("5min"))
    sums = frame.dropna().groupby(["host", "time"])[["increase", "took"]].sum()
    cells = frame.groupby(["host", "time"])[["cpu"]].mean().assign(sent=sums.increase / sums.took)
    return pivot(cells.reset_index(), MODES, metrics=["cpu", "sent"])


def read_for(model, data):
    """The rates that a model reads in a window."""
    with (
        start_runtime(RunOptions(), data) as runtime,
        open_like(runtime, data, model.layout, {}) as source,
    ):
        layout, rates = source.layout, {}
        for block in source.blocks.collect():
            entries = block.entries()
            labels = zip(*map(lambda a, i: a.at(i), layout.axes, entries.index), strict=True)
            rates |= dict(zip(labels, entries.values, strict=True))
    return pd.Series(rates).rename_axis(MODES)


@pytest.mark.parametrize("wide", [True, False])
def test_rates_in_any_order_and_out_of_core(prepared, engine, wide):
    frame = fleet(3000, hosts="abcde")
    rows, options = frame.sample(frac=1, random_state=0)[["host", "time", "cpu", "sent"]], WIDE
    if not wide:
        rows, options = rows.melt(["host", "time"], var_name="metric"), TABLE
    memory = "1m" if engine == "local" else None
    cells, stored = prepared(rows, **options, counters="s*", engine=engine, memory=memory)
    assert_same(cells, planted(frame))
    assert stored.notes == ("took 10 falls of a counter as a restart from zero",)


def test_the_column_of_values_and_steps_that_are_numbers(prepared):
    frame = pd.DataFrame({"host": "a", "step": [0, 1, 3, 3, 4], "sent": [5, 7, 13, 13, 2]})
    cells, _ = prepared(frame, modes="host,step", value="sent", counters="sent")
    assert cells["a"].to_dict() == {1: 2, 3: 3, 4: 2}


def test_a_long_gap_has_no_rate(prepared):
    minutes = np.array([0, 5, 10, 20, 200, 205])
    frame = pd.DataFrame({"host": "a", "time": minutes * 60, "value": minutes * 120})
    cells, stored = prepared(frame, modes="host,time", time_bucket="5min", counters="value")
    assert cells.tolist() == [2] * 4
    assert "1 reading of a counter after a long gap" in stored.notes[-1]


def test_a_window_of_one_step_goes_on_from_the_model(tmp_path):
    frame = fleet(every=300)
    steps = [own for _, own in frame.groupby(frame["time"].dt.floor("5min"))]
    options = WIDE | {"counters": "sent", "output": tmp_path / "model"}
    mach_spark.decompose(pd.concat(steps[:40]), (2, 2, 2), **options)
    model, expected = mach_spark.load(tmp_path / "model"), planted(frame)
    for window in [steps[39], *steps[40:44]]:  # The first is repeated, and others have restarts.
        rates = read_for(model, window[window.host != "a"])
        assert len(rates) == 4
        assert_same(rates, expected[rates.index])
        model = mach_spark.update(model, window).model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counters": "received"}, "'received', which is no column .* 'metric' .cpu, sent"),
        ({"counters": "cpu"}, "host=., metric=cpu falls at .* so it is no counter"),
        ({"counters": "sent", "modes": "metric,time"}, "metric=sent has two values at 2024"),
        ({"counters": "sent", "duplicates": "sum"}, "can't be summed"),
        ({"counters": "sent", "modes": "metric,host", "time_bucket": None}, "needs times"),
    ],
)
def test_what_is_no_counter_is_refused(prepared, options, message):
    frame = fleet().assign(time=lambda own: own["time"].dt.floor("100s"))
    with pytest.raises(InputError, match=message):
        prepared(frame, **WIDE | options)


@pytest.mark.parametrize("standardize", [None, "host,metric"])
def test_a_metric_that_only_grows_gets_a_note(prepared, standardize):
    frame = fleet(900)
    frame["wave"] = 5 + np.sin(frame.index / 140)
    options = TABLE | {"metrics": "cpu,sent,wave", "standardize": standardize}
    [note] = prepared(frame, **options)[1].notes
    assert note.startswith("sent only grows")
    assert note.endswith("--counters sent")
    assert "only grow" not in str(prepared(frame, **options, counters="sent")[1].notes)


def test_a_large_fit_has_the_note_too():
    frame = fleet(30_000, every=300)
    model = mach_spark.decompose(frame, (2, 2, 2), **WIDE, standardize="host,metric")
    assert any(note.startswith("sent only grows") for note in model.fit.notes)


def test_absent_values_in_any_input(prepared, tmp_path):
    values = [1, -999.9, 65535, 2, np.inf]
    frame = pd.DataFrame({"i1": range(5), "i2": 0, "value": values})
    narrow = frame.astype({"value": "float32"})
    frame.astype({"value": object}).replace(np.inf, "ERR").to_csv(tmp_path / "t.csv", index=False)
    for data in (frame, narrow, tmp_path / "t.csv", np.float32([values[:4]]).T):
        cells, _ = prepared(data, absent_values="-999.9,65535,inf,ERR")
        assert cells.to_dict() == {(0, 0): 1, (3, 0): 2}


def test_a_model_remembers_the_absent_values():
    x = np.ones((4, 5))
    model = mach_spark.decompose(x, (1, 1), absent_values=-9999)
    x[0, 0] = -9999
    assert mach_spark.evaluate(model, x).absent == 1
