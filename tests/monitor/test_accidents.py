"""What happens to a job that nobody looks after for a year."""

import itertools
import json
import re

import pandas as pd
import pytest

from mach_spark import InputError, detect
from mach_spark.cli import main
from mach_spark.report import page
from mach_spark.storage.local import LocalLocation
from tests.monitor.watching import (
    DAY,
    HOSTS,
    assert_same_directory,
    day,
    journal_of,
    killed_at,
    noted,
    raised,
    run_suggested,
    scores_in,
    steps,
    time_of,
)
from tests.report.pages import Page

pytestmark = pytest.mark.usefixtures("plain_report")
RENDER = page.render


# Kills


@pytest.mark.parametrize(
    ("stride", "swaps"),
    [
        (11, False),
        pytest.param(1, False, marks=pytest.mark.system),
        pytest.param(1, True, marks=pytest.mark.system),
    ],
)
def test_a_killed_day_was_never_visible_or_stays(copy, stride, swaps):
    killed_day = raised(day(3), "h2", 3 * DAY + 5, 3 * DAY + 15)
    expected = {True: copy("with", killed_day, day(4)), False: copy("without", day(4))}
    outcomes = set()
    for write in itertools.count(0, stride):
        out = copy(str(write))
        with killed_at(write, swaps) as killed:
            detect(killed_day, out)
        visible = scores_in(out).time.max() >= time_of(3 * DAY)
        result = detect(day(4), out)
        stays = len(journal_of(out)) == 3
        assert stays or not visible
        assert_same_directory(out, expected[stays])
        gaps = noted(result, f"gap.* {time_of(3 * DAY - 1)} and {time_of(4 * DAY)}")
        assert bool(gaps) != stays
        assert not [*out.glob("scores/.staged/0*"), *out.glob("_journal/*.install")]
        outcomes.add((visible, stays))
        if not killed:
            break
    assert outcomes == {(False, False), (False, True), (True, True)}


@pytest.mark.parametrize("stride", [23, pytest.param(1, marks=pytest.mark.system)])
@pytest.mark.parametrize("run", ["first", "later", "overwriting"])
def test_a_run_that_is_killed_can_be_made_again(copy, tmp_path, run, stride):
    def directory(name):
        return tmp_path / name / "out" if run == "first" else copy(f"{name}/out")

    options = {"overwrite": run == "overwriting", "ranks": 2}
    unbroken = detect(day(3), expected := directory("unbroken"), **options)
    for write in itertools.count(0, stride):
        out = directory(str(write))
        with killed_at(write, swaps=False) as killed:
            detect(day(3), out, **options)
        assert detect(day(3), out, **options).scores == unbroken.scores
        assert_same_directory(out, expected)
        assert (out / "report.html").read_bytes() == (expected / "report.html").read_bytes()
        if not killed:
            break
    assert write > 40


# Files that come again


def test_a_repeat_gets_its_own_scores_among_files_of_the_same_times_and_size(copy):
    out = copy("out")
    files = raised(day(3, HOSTS[:4]), "h1", 3 * DAY + 5, 3 * DAY + 9), day(3, HOSTS[4:])
    firsts = [detect(file, out) for file in files]
    assert firsts[0].scores != firsts[1].scores
    for file, first in zip(files, firsts, strict=True):
        again = detect(file, out)
        assert (again.repeated, again.batch, again.scores) == (True, first.batch, first.scores)
    assert len(scores_in(out)) == 2 * DAY * len(HOSTS)


@pytest.mark.parametrize("rows_per_bucket", [1, 3])
def test_a_repeat_is_known_in_another_order_and_format(copy, tmp_path, rows_per_bucket):
    shifts = pd.to_timedelta(range(0, 30, 30 // rows_per_bucket), "min")
    table = pd.concat(
        day(3).assign(time=day(3).time + s, cpu=day(3).cpu + s.seconds / 7e3) for s in shifts
    )
    first = detect(table, out := copy("out"))
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "again.csv", index=False)
    assert detect(tmp_path / "again.csv", out).batch == first.batch


def test_two_halves_of_a_bucket_with_equal_values_are_two_windows(tmp_path):
    table = steps(0, 2 * DAY + 1)
    options = {"modes": "host,metric,time", "time_bucket": "1h", "duplicates": "sum", "ranks": 2}
    detect(table[table.time < time_of(2 * DAY)], tmp_path, **options)
    half = table[table.time == time_of(2 * DAY)]
    assert detect(half, tmp_path).warnings[0].startswith("nothing was watched yet")
    assert detect(half.assign(time=time_of(2 * DAY + 1)), tmp_path).scores.rows == len(HOSTS)


def test_a_window_of_counters_is_known_though_its_rates_depend_on_the_model(tmp_path):
    table = steps(0, 3 * DAY)
    table["cpu"] = table.groupby("host").cpu.cumsum()
    detect(table[table.time < time_of(2 * DAY)], tmp_path, counters="cpu", ranks=2)
    later = table[table.time >= time_of(2 * DAY)]
    first = detect(later, tmp_path)
    assert detect(later, tmp_path).scores == first.scores


@pytest.mark.parametrize("more_steps", [0, 10])
def test_corrected_values_are_named_with_the_rollback_that_takes_them(copy, more_steps):
    out = copy("out", raised(day(3), "h5", 3 * DAY + 4, 3 * DAY + 5, by=1e-6))
    corrected = steps(3 * DAY, 4 * DAY + more_steps)
    result = detect(corrected, out)
    [warning] = [warning for warning in result.warnings if "values differ at 1 step " in warning]
    assert result.entries == 2 * len(HOSTS) * more_steps
    run_suggested(warning)
    detect(corrected, out)
    assert_same_directory(out, copy("clean", corrected))


def test_a_corrected_day_is_compared_with_the_single_steps_that_it_came_in(copy):
    out = copy("out", *(steps(3 * DAY + n, 3 * DAY + n + 1) for n in range(3)))
    corrected = raised(steps(3 * DAY, 3 * DAY + 3), "h1", 3 * DAY + 1, 3 * DAY + 2)
    assert re.search(
        "1 step from those of window 2.*--windows 2", detect(corrected, out).warnings[1]
    )


def test_an_overlap_with_the_same_values_gets_no_warning(copy):
    assert not detect(steps(3 * DAY - 9, 4 * DAY), copy("out")).warnings


def test_a_late_file_that_cannot_be_compared_names_rollback(copy):
    [warning] = detect(day(2, ["h3"]).assign(cpu=1.0), copy("out")).warnings
    assert re.match("nothing was watched: all 96 entries are late.*rollback", warning)


# What is said first


def test_a_host_that_dies_is_listed_before_a_thousand_that_retired(tmp_path):
    pods = [f"api-{number}" for number in range(1001)]
    detect(steps(0, 36, [*pods, *HOSTS]), tmp_path, ranks=1, warm_up=32)
    detect(steps(36, 48), tmp_path)
    result = detect(steps(48, 60, HOSTS[:-1]), tmp_path)
    assert result.scores.silent[0].label == "h7"
    assert "only 1,000 of the 1,002 hosts and series that are silent are listed" in result.warnings


@pytest.mark.parametrize(
    ("window", "warning"),
    [
        (day(5, HOSTS[:2]), "much less than usual was watched: 4 series at each step, where 16"),
        (steps(5 * DAY, 5 * DAY + 4), "much less than usual was watched: 4 steps, where 48"),
        (day(4).assign(cpu=1.0), "nothing was watched"),
    ],
)
def test_a_run_that_watched_little_says_so_first(
    copy, tmp_path, capsys, monkeypatch, window, warning
):
    out = copy("out", day(3), day(4))
    window.to_parquet(file := tmp_path / "window.parquet")
    assert main(["detect", str(file), "--output", str(copy("json", day(3), day(4))), "--json"]) == 0
    key, value = next(iter(json.loads(capsys.readouterr().out).items()))
    assert (key, value[0][: len(warning)]) == ("warnings", warning)

    monkeypatch.setattr(page, "render", RENDER)
    assert main(["detect", str(file), "--output", str(out)]) == 0
    assert capsys.readouterr().out.startswith(f"Warning: {warning}")
    assert f"report · out Warning: {warning}" in Page(out / "report.html").text


def test_control_characters_in_labels_are_shown_as_text(copy, tmp_path, capsys):
    hostile = "\x1b]0;title\x07\x1b[2J\rfine\u202e\x9b"
    window = raised(day(3, [*HOSTS, hostile]), hostile, 3 * DAY + 40, 4 * DAY, by=400)
    window.to_parquet(file := tmp_path / "window.parquet")
    out = copy("out")
    assert main(["detect", str(file), "--output", str(out)]) == 0
    assert main(["detect", str(file), "--output", str(out), "--per", hostile]) == 2
    printed = "".join(capsys.readouterr()) + repr(detect(file, out).scores)
    assert r"\x1b]0;title\x07\x1b[2J\rfine\u202e\x9b" in printed
    assert all(line.isprintable() for line in printed.split("\n"))


# Age


def test_a_run_reads_no_more_after_many_windows(copy, monkeypatch):
    for module in "committing", "state", "adoption":
        monkeypatch.setattr(f"mach_spark.monitor.{module}.RECENT_WINDOWS", 8)
    out = copy("out")
    touched = []
    for name in "read_bytes", "fetch", "open", "info":
        method = getattr(LocalLocation, name)

        def counted(location, *arguments, method=method):
            touched.append(location.local)
            return method(location, *arguments)

        monkeypatch.setattr(LocalLocation, name, counted)
    counts = []
    windows = [steps(3 * DAY + number, 3 * DAY + number + 1) for number in range(14)]
    for window in windows:
        touched.clear()
        detect(window, out)
        counts.append(len(touched))
    assert len(set(counts[8:])) == 1
    assert len(journal_of(out)) == 8
    assert detect(windows[0], out).batch.endswith("batch=000001")

    detect(day(4), out, keep=DAY + 40)
    assert scores_in(out).time.min() == time_of(3 * DAY + 8)


def test_a_first_run_that_is_refused_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="`warm_up` takes"):
        detect(day(0), tmp_path / "out", warm_up="never")
    assert not list(tmp_path.iterdir())
