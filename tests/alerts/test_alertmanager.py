"""What is posted to Alertmanager. tests/system has what a real one makes of it."""

import time
from datetime import datetime

import pandas as pd
import pytest

from mach_spark import detect
from tests.alerts.faults import NOW, closing, opening, passing, window
from tests.monitor.watching import DAY, START, STEP, steps

CONFIG = "route:\n  group_interval: 10s\n  routes:\n  - group_interval: 1h30m\n"


def posted(manager):
    """Each alert's host since the last call, with the seconds from now to its start and end."""
    now = time.time()
    return [
        (
            alert["labels"]["host"],
            datetime.fromisoformat(alert["startsAt"]).timestamp() - now,
            datetime.fromisoformat(alert["endsAt"]).timestamp() - now,
        )
        for body in manager.take()
        for alert in body
    ]


@pytest.mark.parametrize("path", ["", "/", "/api/v2/alerts"])
def test_each_run_renews_an_open_alert_until_it_closes(path, watch, manager, monkeypatch):
    monkeypatch.setenv("MACH_SPARK_ALERTMANAGER_TOKEN", "token")
    for _ in range(2):
        detect(opening(), watch, alertmanager=manager.url + path)
        [(host, _, end)] = posted(manager)
        assert (host, end > 7 * 86_400) == ("h1", True)
    detect(closing(), watch, alertmanager=manager.url + path)
    [(_, start, end)] = posted(manager)
    assert start < end <= 0
    detect(closing(), watch, alertmanager=manager.url + path)
    assert posted(manager) == []
    assert set(manager.requests) == {("/api/v2/alerts", "Bearer token")}


@pytest.mark.parametrize(("config", "wait"), [(None, 300), (CONFIG, 5400)])
def test_what_is_over_fires_for_the_longest_wait(config, wait, watch, manager, monkeypatch):
    manager.config = config
    detect(passing(), watch, alertmanager=manager.url)
    [[first]] = manager.bodies
    [(_, _, end)] = posted(manager)
    assert wait < end < 2 * wait
    detect(passing(), watch, alertmanager=manager.url)
    assert manager.take() == [[first]]
    later = time.time() + 2 * wait
    monkeypatch.setattr(time, "time", lambda: later)
    detect(passing(), watch, alertmanager=manager.url)
    assert posted(manager) == []


def test_an_alert_that_may_share_its_group_waits_for_the_flush(watch, manager):
    manager.config = CONFIG
    detect(opening(h3=(20, DAY)), watch, alertmanager=manager.url)
    manager.take()
    detect(window(DAY, 2 * DAY, h3=(0, 2 * DAY)), watch, alertmanager=manager.url)
    ended, held = [end for host, _, end in posted(manager) if host == "h1"]
    assert ended <= 0 < 5400 < held < 86_400


@pytest.mark.parametrize("times", ["future", "steps"])
def test_an_alert_starts_in_the_past_whatever_the_data_says(times, manager, tmp_path):
    table = pd.concat([steps(0, NOW), opening()])
    future = table.time + pd.Timedelta(days=36_500)
    table["time"] = future if times == "future" else (table.time - START) // STEP
    detect(table, tmp_path, ranks=2, warm_up=2 * DAY, alertmanager=manager.url)
    [(_, start, end)] = posted(manager)
    assert -3600 < start < -30 < 86_400 < end


def test_a_wrong_url_shows_before_the_first_incident(watch, manager):
    manager.status = 404
    result = detect(window(0, DAY), watch, alertmanager=manager.url)
    assert result.undelivered == 0
    assert "answered 404" in result.warnings[0]


def test_a_refresh_that_fails_is_undelivered(watch, manager):
    detect(opening(), watch, alertmanager=manager.url)
    manager.status = 503
    assert detect(opening(), watch, alertmanager=manager.url).undelivered == 1
