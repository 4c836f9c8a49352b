"""Small synthetic fleets in ../shared/cases, each with a fault that a detector may get wrong."""

import pandas as pd
import pytest

from mach_spark import InputError, decompose, score, update
from mach_spark.monitor.results import Silence
from tests.support import ROOT

CASES = ROOT.parent / "shared" / "cases" / "monitoring"
pytestmark = pytest.mark.skipif(not CASES.exists(), reason="the cases are not in ../shared/cases")
WIDE = {"modes": "host,metric,time", "standardize": "host,metric"}


def trained(case, ranks=None, **options):
    hourly = (CASES / case / "history.csv").exists()
    path = CASES / case / ("history.csv" if hourly else "train.csv")
    metrics, bucket = list(pd.read_csv(path, nrows=0))[2:], "1h" if hourly else "30min"
    ranks = ranks or ((3, 3, 3) if hourly else (2, 2, 2))
    return decompose(path, ranks, metrics=metrics, time_bucket=bucket, **WIDE, **options)


def scored(case, file="today", **options):
    return score(trained(case, **options), CASES / case / f"{file}.csv")


def in_turn(case, *files):
    """The scores of each file, with an update after each."""
    model = trained(case)
    for path in (CASES / case / f"{file}.csv" for file in files):
        yield score(model, path)
        model = update(model, path).model


def alerts(scores):
    rows = scores.table.to_pandas()
    return rows[rows.alert].groupby("host").size().to_dict()


def summary(scores):
    return [(own.hosts, own.steps, own.culprits[0]) for own in scores.incidents]


def test_a_recurring_fault_alerts_again():
    for scores in in_turn("recurring-fault", "day1", "day2"):
        assert summary(scores) == [(("web-3",), 3, "latency")]


def test_a_lasting_outage_alerts_at_every_step_as_one_incident():
    for steps, scores in enumerate(in_turn("lasting-outage", *(f"step{n}" for n in range(4))), 1):
        assert alerts(scores) == {"web-3": 1}
        [incident] = scores.incidents
        assert (incident.start, incident.steps) == ("2024-03-08 00:00:00", steps)
        assert incident.status == "open"


def test_a_constant_that_moved_hides_no_later_fault():
    *_, last = in_turn("constant-then-update", "day1", "day2", "day3")
    assert alerts(last)["h2"] == 6
    assert {(own.hosts, own.culprits) for own in last.incidents} == {
        (("h2",), ("cpu",)),
        (("h4",), ("cap",)),
    }


def test_a_byte_on_a_constant_is_nothing_beside_a_latency():
    assert summary(scored("constant-moves")) == [(("web-1",), 3, "latency")]


@pytest.mark.parametrize("absent", [None, -9999])
def test_a_sentinel_in_training_hides_no_spike(absent):
    assert alerts(scored("sentinel", absent_values=absent)) == {"h2": 6}


def test_a_short_spike_is_one_alert():
    assert alerts(scored("short-spike")) == {"h2": 1}


def test_an_outage_of_all_hosts_is_one_fleet_wide_incident():
    [incident] = scored("fleet-outage").incidents
    assert (incident.fleet_wide, incident.labels, len(incident.hosts)) == (True, {"host": "*"}, 6)
    assert incident.start == "2024-03-08 06:00:00"


def test_one_fault_is_one_incident():
    assert summary(scored("one-fault", "day1")) == [(("web-3",), 3, "latency")]


def test_blame_is_summed_over_a_long_incident():
    assert summary(scored("long-incident")) == [(("web-3",), 20, "mem")]


def test_a_counter_that_restarts_puts_no_other_host_in_alert():
    assert set(alerts(scored("counter-reset", "reset", counters="bytes_total"))) <= {"h1"}
    assert any("--counters" in note for note in trained("counter-reset").fit.notes)


@pytest.mark.parametrize("missing", [None, "ignore"])
def test_a_young_host_is_listed_and_not_judged(missing):
    scores = scored("young-host", missing=missing)
    assert (scores.alerts, scores.incident_count, scores.too_new) == (0, 0, ("h5",))


def test_a_series_that_stops_and_a_host_that_comes_back_are_listed():
    stopped, away = scored("silence", "series-stops"), scored("silence", "host-gap")
    assert stopped.silent == (Silence("host/metric", "h3/req", "2024-03-13 04:30:00"),)
    assert away.returned == (Silence("host", "h2", "2024-03-13 06:30:00", "2024-03-13 16:30:00"),)
    assert (stopped.returned, away.silent, stopped.alerts, away.alerts) == ((), (), 0, 0)


def test_full_ranks_do_not_blind():
    assert summary(scored("full-ranks", ranks="6,4,all")) == [(("web-3",), 3, "cpu")]


def test_spikes_in_the_training_table_are_found():
    path = CASES / "own-table" / "all.parquet"
    scores = score(decompose(path, (2, 2, 2), time_bucket="30min", **WIDE), path)
    assert sorted(summary(scores)) == sorted(((f"web-{n}",), 1, "cpu") for n in range(12))


def test_a_mode_named_alert_is_refused():
    path = CASES / "mode-named-alert" / "data.csv"
    table = {"modes": "alert,metric,time", "metrics": "cpu,mem,rps,latency", "time_bucket": "1h"}
    with pytest.raises(InputError, match="'alert' has the name of a column"):
        score(decompose(path, (2, 2, 2), **table), path)
