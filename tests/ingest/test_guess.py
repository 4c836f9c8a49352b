"""The options that are guessed for tables of many forms."""

import shlex

import numpy as np
import pandas as pd
import pytest

from mach_spark import InputError
from mach_spark.ingest import guess
from mach_spark.ingest.guess.command import AmbiguousTable, as_flags
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime

STEPS, HOSTS = 400, 6
START = pd.Timestamp("2025-03-01")
WIDE = {"modes": ("host", "metric", "time"), "metrics": ("cpu", "mem")}
WIDE |= {"time_bucket": "5min", "standardize": ("host", "metric")}


def guessed(table, **given):
    with start_runtime(RunOptions()) as runtime:
        return guess.guess_options(runtime, table, given)


@pytest.fixture
def wide():
    random = np.random.default_rng(0)
    step, host = np.divmod(np.arange(STEPS * HOSTS), HOSTS)
    labels = {"time": START + pd.to_timedelta(5 * step, "min"), "host": [f"h{i}" for i in host]}
    values = {"cpu": random.integers(0, 5, len(step)), "mem": random.random(len(step))}
    return pd.DataFrame(labels | values)


def steps_of(table):
    return (table.time - START) // pd.Timedelta("5min")


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.sample(frac=0.7, random_state=0),
        lambda t: t.assign(time=t.time.astype(str)),
        lambda t: t.assign(time=t.time.dt.as_unit("ms").astype(int)),
        lambda t: t.assign(time=t.time.dt.as_unit("s").astype(int) + 0.25),
        lambda t: t.assign(host=t.host.str[1].astype(int)),
        lambda t: t[t.host == "h0"],
        lambda t: t.set_index(["time", "host"]),
    ],
)
def test_a_wide_table(wide, change):
    assert guessed(change(wide)) == guess.Guess(WIDE)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("rack", lambda t: t.host > "h2"),
        ("region", lambda t: np.where(t.host > "h2", "east", "west")),
        ("ip", lambda t: "10.0.0." + t.host.str[1]),
        ("status", lambda t: np.where(t.mem > 0.5, "busy", "idle")),
        ("env", lambda t: "prod"),
        ("day", lambda t: t.time.dt.date),
        ("epoch", steps_of),
        ("Unnamed: 0", lambda t: t.index),
        ("request_id", lambda t: t.index * 7),
        ("message", lambda t: "read " + t.mem.astype(str)),
        ("is_anomaly", lambda t: (t.mem > 0.99).astype(int)),
        ("comment", lambda t: np.nan),
    ],
)
def test_columns_that_are_neither_labels_nor_metrics_are_named(wide, name, column):
    found = guessed(wide.assign(**{name: column}))
    assert (found.options, found.notes) == (WIDE, (f"left out the column {name!r}",))


def test_metrics_with_time_in_their_names_stay_metrics(wide):
    table = wide.assign(response_time=wide.mem * 3, updates=wide.cpu + 1, paid=wide.cpu)
    assert guessed(table).options["metrics"] == ("cpu", "mem", "response_time", "updates", "paid")


@pytest.mark.parametrize("metric", ["metric", "name", "_field"])
def test_a_long_table_has_its_hosts_first(wide, metric):
    table = wide.melt(["time", "host"], var_name=metric)[[metric, "value", "time", "host"]]
    assert guessed(table).options == {
        "modes": ("host", metric, "time"),
        "value": "value",
        "time_bucket": "5min",
        "standardize": ("host", metric),
    }


def test_a_label_that_only_some_metrics_have_is_joined_to_them(wide):
    table = wide.assign(sda=wide.mem, sdb=wide.mem).melt(["time", "host"], var_name="metric")
    disks = table.metric.str.startswith("sd")
    table = table.assign(device=table.metric.where(disks), metric=table.metric.mask(disks, "io"))
    assert guessed(table).options["modes"] == ("host", "metric+device", "time")


@pytest.mark.parametrize("name", ["step", "t", "sample_no", "n"])
def test_steps_that_are_whole_numbers_get_no_bucket(wide, name):
    options = guessed(wide.assign(**{name: steps_of(wide) - 100}).drop(columns="time")).options
    assert (options["modes"], "time_bucket" in options) == (("host", "metric", name), False)


def test_numbered_labels_are_found_by_their_place_in_the_grid(wide):
    table = wide.assign(gpu=wide.host.str[1].astype(int) * 3).drop(columns="host")
    assert guessed(table).options["modes"] == ("gpu", "metric", "time")


def test_a_table_without_labels_or_with_one_metric(wide):
    columns = wide.pivot(index="time", columns="host", values="mem")
    assert guessed(columns).options["modes"] == ("metric", "time")
    assert guessed(wide.drop(columns="cpu")).options == WIDE | {"metrics": ("mem",)}


@pytest.mark.parametrize(("lost", "bucket"), [(0, "5min"), (0.4, "15min")])
def test_the_bucket_of_uneven_times_leaves_few_gaps(wide, lost, bucket):
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(10, 40, len(wide)), "s")
    table = wide.assign(time=wide.time + jitter).sample(frac=1 - lost, random_state=0)
    assert guessed(table).options["time_bucket"] == bucket


def test_times_in_the_user_s_format_or_unit_or_by_month(wide):
    spelled = wide.assign(time=wide.time.dt.strftime("%Y.%j %Hh%M"))
    assert guessed(spelled, time_format="%Y.%j %Hh%M").options == WIDE
    assert guessed(wide.assign(time=steps_of(wide) * 300_000), time_unit="ms").options == WIDE
    months = pd.date_range("1990", periods=STEPS, freq="MS")[steps_of(wide)]
    assert guessed(wide.assign(time=months)).options["time_bucket"] == "1mo"


def test_events_are_counted_and_sparse_counts_are_summed():
    random = np.random.default_rng(0)
    times = START + pd.to_timedelta(random.uniform(0, 30, 20_000), "D")
    table = pd.DataFrame(random.integers(0, 50, (20_000, 2)), columns=["src", "dst"])
    options = guessed(table.assign(time=times)).options
    assert (options["count"], "standardize" in options) == (True, False)
    options = guessed(table.assign(time=times.floor("h"), packets=3)).options
    assert options == {
        "modes": ("src", "dst", "time"),
        "value": "packets",
        "time_bucket": "1h",
        "duplicates": "sum",
    }


def test_a_counter_needs_both_its_name_and_its_growth(wide):
    grown = wide.groupby("host").mem.cumsum()
    table = wide.assign(bytes_total=grown, disk_used=grown, open_count=wide.cpu)
    assert guessed(table).options["counters"] == ("bytes_total",)
    long = table.melt(["time", "host"], var_name="metric")
    assert guessed(long).options["counters"] == ("bytes_total",)


@pytest.mark.parametrize("names", [["modes"], ["metrics"], ["time_bucket"], ["modes", "metrics"]])
def test_what_is_given_is_not_guessed(wide, names):
    rest = {name: own for name, own in WIDE.items() if name not in names}
    assert guessed(wide, **{name: WIDE[name] for name in names}).options == rest


def test_the_first_rows_may_hold_one_time_or_one_host(wide, monkeypatch):
    monkeypatch.setattr(guess, "_ROWS", (4, 200))
    assert guessed(wide).options == WIDE
    found = guessed(wide.sort_values(["host", "time"]))
    assert found.options == WIDE
    assert not found.doubts(entries=100, duplicates=10)
    assert "6 rows were merged" in found.doubts(entries=100, duplicates=500)[0]


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda t: t.assign(sent=t.time, got=t.time).drop(columns="time"), "'sent' or 'got'"),
        (lambda t: t.assign(host="all").drop(columns="cpu"), "about 6 rows share"),
        (lambda t: t[:HOSTS], "one time only"),
        (lambda t: t.assign(metric=t.host).drop(columns="host"), "'cpu' or 'mem'"),
    ],
)
def test_an_ambiguous_table_gets_options_that_settle_it(wide, change, doubt):
    with pytest.raises(AmbiguousTable, match=doubt) as raised:
        guessed(change(wide))
    assert guessed(change(wide), **raised.value.options).options == {}


def test_a_table_without_times_is_refused(wide):
    with pytest.raises(InputError, match="no column of times or steps among 'host', 'cpu', 'mem'"):
        guessed(wide.drop(columns="time"))


def test_names_stay_text_in_a_shell():
    flags = as_flags({"metrics": ("a b", "$(x)", "it's"), "value": "-v", "count": True})
    assert shlex.split(flags) == ["--metrics", "a b,$(x),it's", "--value=-v", "--count"]
