"""The file for node_exporter's collector."""

import os
import shutil
import time

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

from mach_spark import detect, mute
from mach_spark.alerts import textfile
from mach_spark.alerts.notifier import Notifier
from mach_spark.monitor.places import Places
from mach_spark.options.alerts import AlertOptions
from mach_spark.storage.locate import locate
from tests.alerts.faults import HOSTILE, NOW, closing, opening
from tests.monitor.watching import DAY, HOSTS, scores_in, steps, time_of


def samples(file, name, label="watch"):
    """A metric's values by one label, which must tell them apart."""
    families = text_string_to_metric_families(file.read_text(encoding="utf-8"))
    found = [s for family in families for s in family.samples if s.name == f"mach_spark_{name}"]
    assert all(sample.timestamp is None for sample in found)
    values = {sample.labels[label]: sample.value for sample in found}
    assert len(values) == len(found)
    return values


def test_it_has_the_latest_scores_and_the_open_incidents(watch, tmp_path):
    file = tmp_path / "collector" / "fleet.prom"
    table = opening(h2=(4, 14), h3=(20, DAY))
    table = table[(table.host != "h4") | (table.time < table.time.max())]
    mute(watch, "host=h3")
    before = time.time()
    umask = os.umask(0o077)
    try:
        detect(table, watch, textfile=file)
    finally:
        os.umask(umask)
    latest = scores_in(watch).sort_values("time").groupby("host").score.last()
    assert samples(file, "score", "host") == pytest.approx(latest.to_dict())
    assert samples(file, "open_incidents", "severity") == {"critical": 1, "warning": 0, "info": 0}
    assert samples(file, "incident_open", "host") == {"h1": 1, "h3": 1}
    assert samples(file, "last_success_timestamp_seconds")["fleet"] >= before
    last = time_of(NOW + DAY - 1).timestamp()
    assert samples(file, "last_step_timestamp_seconds") == {"fleet": last}
    assert (file.stat().st_mode & 0o777, os.listdir(file.parent)) == (0o644, [file.name])
    detect(closing(), watch, textfile=file)
    assert samples(file, "incident_open") == {}


def test_only_a_good_run_moves_the_time(tmp_path):
    file = tmp_path / "fleet.prom"
    notifier = Notifier(AlertOptions(textfile=file))
    times = []
    for succeeded in False, True, False, True:
        notifier.deliver(Places.of_detect(locate(tmp_path / "new")), succeeded=succeeded)
        times.append(samples(file, "last_success_timestamp_seconds")["fleet"])
    assert 0 == times[0] < times[1] == times[2] < times[3]


def test_hostile_labels_stay_text_and_long_ones_stay_apart(tmp_path):
    names = {"h1": HOSTILE, "h2": "x" * 5000 + "a", "h3": "x" * 5000 + "b"}
    table = pd.concat([steps(0, NOW), opening()]).replace({"host": names})
    file = tmp_path / 'a"\udc80.prom'
    table = table.rename(columns={"host": "my host"})
    detect(table, tmp_path / "watch", ranks=2, warm_up=2 * DAY, textfile=file)
    assert samples(file, "incident_open", "host") == {HOSTILE: 1}
    assert len(samples(file, "score", "host")) == len(HOSTS)
    assert file.stat().st_size < 5000


def test_past_its_limits_it_keeps_the_worst(watch, tmp_path, monkeypatch):
    monkeypatch.setattr(textfile, "MOST_SCORES", 2)
    monkeypatch.setattr(textfile, "MOST_INCIDENTS", 1)
    file = tmp_path / "fleet.prom"
    detect(opening(h3=(20, DAY)), watch, textfile=file)
    assert samples(file, "score", "host").keys() == {"h1", "h3"}
    assert samples(file, "open_incidents", "severity")["critical"] == 2
    assert samples(file, "unlisted_series") == {"fleet": len(HOSTS) - 2 + 1}


@pytest.mark.parametrize(("per", "count"), [("time", 1), ("host", 8), ("host,metric,time", 16)])
def test_scores_per_other_modes(per, count, tmp_path):
    file = tmp_path / "fleet.prom"
    detect(steps(0, NOW), tmp_path / "watch", ranks=2, per=per, textfile=file)
    assert len(samples(file, "score", "host")) == count


def test_a_file_that_cannot_be_written_any_more_is_a_failed_delivery(watch, tmp_path):
    (tmp_path / "collector").mkdir()
    notifier = Notifier(AlertOptions(textfile=tmp_path / "collector/fleet.prom"))
    shutil.rmtree(tmp_path / "collector")
    (tmp_path / "collector").touch()
    delivery = notifier.deliver(Places.of_detect(locate(watch)), succeeded=True)
    assert delivery.undelivered == 1
    assert "could not be written" in delivery.warnings[0]
