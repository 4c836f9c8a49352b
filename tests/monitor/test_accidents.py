"""What happens to a job that nobody looks after for a year."""

import itertools
import json
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

from mach_spark import InputError, decompose, detect, load, rollback, update
from mach_spark.cli import main
from mach_spark.report import page
from mach_spark.storage.local import LocalLocation
from tests.comparing import contents
from tests.monitor.watching import (
    DAY,
    HOSTS,
    assert_same_directory,
    day,
    journal_of,
    killed_at,
    raised,
    scores_in,
    steps,
    time_of,
)
from tests.report.pages import Page

pytestmark = pytest.mark.usefixtures("plain_report")
RENDER = page.render


@pytest.fixture(scope="module")
def three_days(tmp_path_factory):
    directory = tmp_path_factory.mktemp("three-days")
    detect(steps(0, 3 * DAY), directory, ranks=2, warm_up=2 * DAY)
    return directory


@pytest.fixture
def copy(three_days, tmp_path):
    """Make a directory that has had the first three days and then some windows."""

    def make(name, *windows):
        directory = shutil.copytree(three_days, tmp_path / name)
        for window in windows:
            detect(window, directory)
        return directory

    return make


def noted(result, pattern):
    return [note for note in result.notes if re.search(pattern, note)]


def run_suggested(message):
    """Run the first rollback that a message names."""
    command = re.search(r"mach-spark (rollback .*? --windows \d+)", str(message))[1]
    assert main(shlex.split(command)) == 0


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


# Wrong times


@pytest.mark.parametrize("days", [3, 365, 30_000, -365, -20_000])
def test_a_row_with_a_wrong_date_is_set_aside(copy, days):
    window = day(3)
    window.loc[7, "time"] += pd.Timedelta(days=days)
    result = detect(window, out := copy("out"))
    assert noted(result, f"set aside.*{window.time[7]}")
    assert result.model.shape[2] == 4 * DAY
    assert detect(day(4), out).late == 0
    assert_same_directory(out, copy("clean", day(3).drop(7), day(4)))


@pytest.mark.parametrize("days", [365, -20_000])
def test_a_host_whose_clock_is_far_off_is_set_aside(copy, days):
    window = day(3)
    window.loc[window.host == "h6", "time"] += pd.Timedelta(days=days)
    result = detect(window, copy("out"))
    assert noted(result, "set aside")
    assert (result.model.shape[2], result.scores.rows) == (4 * DAY, 7 * DAY)
    assert [silence.label for silence in result.scores.silent] == ["h6"]


@pytest.mark.parametrize("hosts", [HOSTS, HOSTS[:2]], ids=len)
@pytest.mark.parametrize(
    ("rows", "shift"), [([40], "20h"), ([5, 60, 90], "365D"), (range(DAY), "365D")], ids=str
)
def test_other_mistyped_rows_are_set_aside_and_let_nothing_expire(tmp_path, hosts, rows, shift):
    detect(steps(0, 2 * DAY, hosts), tmp_path, ranks=2)
    window = day(2, hosts)
    window.loc[rows, "time"] += pd.Timedelta(shift)
    result = detect(window, tmp_path, keep="30d")
    assert noted(result, f"set aside {2 * len(rows)} cells")
    assert result.model.shape[2] == 3 * DAY
    later = detect(day(3, hosts), tmp_path)
    assert (later.late, later.scores.silent, later.notes) == (0, (), ())


def test_a_log_s_quiet_nights_are_no_gaps_and_a_burst_in_one_is_no_wrong_clock(tmp_path):
    random = np.random.default_rng(0)

    def log(number):
        times = time_of(number * DAY + random.uniform(16, 38, 1500))
        return pd.DataFrame({"time": times, "host": random.choice(HOSTS, len(times))})

    detect(pd.concat(map(log, range(4))), tmp_path, count=True, time_bucket="30min", ranks=2)
    burst = pd.DataFrame({"time": time_of(4 * DAY + np.linspace(44, 44.99, 300)), "host": "h1"})
    result = detect(pd.concat([log(4), burst]), tmp_path)
    assert not noted(result, "gap|set aside|clock")
    assert scores_in(tmp_path).set_index(["host", "time"]).alert["h1", time_of(4 * DAY + 44)]


def test_a_whole_window_from_a_year_back_is_named(copy):
    window = day(3).assign(time=day(3).time - pd.Timedelta("365D"))
    assert noted(
        detect(window, copy("out")), f"gap.*{window.time.max()} and {time_of(0)}.*rollback"
    )


def test_a_bucket_that_seemed_full_and_gets_another_row_is_scored_once(copy):
    out = copy("out", day(3))
    straggler = steps(4 * DAY - 1, 4 * DAY, ["h3"])
    straggler["time"] += pd.Timedelta("20min")
    assert detect(pd.concat([straggler, day(4)]), out).late == 0
    assert len(scores_in(out)) == 3 * DAY * len(HOSTS)


def test_a_column_that_is_delivered_later_gets_a_warning(copy):
    warnings = detect(day(3), copy("out", day(3).assign(cpu=np.nan))).warnings
    assert any("a row in two batches" in warning and "rollback" in warning for warning in warnings)


def test_a_file_of_one_stray_row_is_set_aside(copy):
    out = copy("out")
    result = detect(day(400)[:1], out)
    assert result.warnings[0].startswith("nothing was watched")
    assert noted(result, "set aside 2 cells of host h0")
    assert load(out / "model").shape[2] == 3 * DAY


@pytest.mark.parametrize("numbered", [False, True])
def test_a_stray_row_of_a_first_table_is_set_aside_too(tmp_path, numbered):
    table = steps(0, 2 * DAY)
    table.loc[7, "time"] += pd.Timedelta(days=200)
    if numbered:
        table["step"] = (table.pop("time") - time_of(0)) // (time_of(1) - time_of(0))
    result = detect(table, tmp_path, ranks=2)
    assert noted(result, "set aside 2 cells of host h0")
    assert result.model.shape[2] == 2 * DAY


def test_a_stray_reading_does_not_become_a_counter_s_last(tmp_path):
    table = steps(0, 4 * DAY)
    table["cpu"] = table.groupby("host").cpu.cumsum()
    detect(table[table.time < time_of(2 * DAY)], tmp_path, counters="cpu", ranks=2)
    window = table[table.time.between(time_of(2 * DAY), time_of(3 * DAY - 1))]
    detect(pd.concat([window, window[:1].assign(time=time_of(300 * DAY))]), tmp_path)
    result = detect(table[table.time >= time_of(3 * DAY)], tmp_path)
    assert (result.entries, result.scores.alerts) == (2 * len(HOSTS) * DAY, 0)


def test_the_whole_fleet_may_go_on_after_a_long_pause(copy):
    result = detect(pd.concat([day(3), steps(20 * DAY, 20 * DAY + 5)]), copy("out"))
    assert result.scores.rows == len(HOSTS) * (DAY + 5)


@pytest.mark.parametrize(("lead", "length"), [(8, DAY), (20, DAY), (8, 8)])
def test_a_fast_clock_is_named_and_nobody_else_is_silent(copy, lead, length):
    out = copy("out")
    for start in range(3 * DAY, 3 * DAY + 3 * length, length):
        others = steps(start, start + length, HOSTS[:-1])
        result = detect(
            pd.concat([others, steps(start + lead, start + lead + length, ["h7"])]), out
        )
        assert noted(result, f"host h7 runs {lead // 2} h ahead")
        assert (result.late, result.scores.rows) == (0, len(HOSTS) * length)
        assert not result.scores.silent
        assert {host for found in result.scores.incidents for host in found.hosts} <= {"h7"}
    assert len(scores_in(out)) == len(HOSTS) * (DAY + 3 * length)


def test_a_bucket_behind_a_fast_clock_is_pending_too(tmp_path):
    def window(start, stop):
        return pd.concat([steps(start, stop, HOSTS[:-1]), steps(start + 8, stop + 8, ["h7"])])

    options = {"modes": "host,metric,time", "time_bucket": "1h", "duplicates": "sum", "ranks": 2}
    for start, stop in itertools.pairwise([0, 4 * DAY + 1, 5 * DAY + 1, 6 * DAY]):
        result = detect(window(start, stop), tmp_path, warm_up=72, **options)
        assert (result.late, result.scores.alerts, result.scores.silent) == (0, 0, ())
    assert len(scores_in(tmp_path)) == len(HOSTS) * 72 + 4


def test_hosts_that_stop_together_are_silent_though_one_goes_on(copy):
    window = pd.concat([steps(3 * DAY, 4 * DAY - 10, HOSTS[:-1]), day(3, ["h7"])])
    result = detect(window, copy("out"))
    assert [silence.label for silence in result.scores.silent] == list(HOSTS[:-1])
    assert result.critical_count == 1
    assert noted(result, "only host h7 has rows after")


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


# Damage and backups


@pytest.mark.parametrize("file", ["part-00000.parquet", "_scores.json", "_incidents.parquet"])
def test_a_damaged_old_batch_is_noted_and_stops_nothing(copy, file):
    out = copy("out", day(3))
    damaged = out / "scores" / "batch=000001" / file
    damaged.write_bytes(damaged.read_bytes()[:99])
    result = detect(raised(day(4), "h2", 4 * DAY + 5, 4 * DAY + 15), out)
    assert len(noted(result, "batch=000001 is damaged")) == 1
    assert str(time_of(4 * DAY + 5)) in (out / "report.html").read_text()
    assert len(noted(detect(day(3), out), "batch=000001 is damaged")) == 1
    shutil.rmtree(damaged.parent)
    assert not detect(day(5), out).notes


def test_a_report_that_cannot_be_drawn_stops_nothing(copy):
    out = copy("out")
    (out / "report.html").unlink()
    (out / "report.html" / "mine").mkdir(parents=True)
    assert noted(detect(day(3), out), "report.html could not be drawn")
    assert_same_directory(out, copy("clean", day(3)))


@pytest.mark.parametrize("damaged", ["*/digest/_spans.parquet", "head/journal.json"])
def test_what_the_journal_has_is_made_again_from_the_batches(copy, damaged):
    faulty = raised(day(3), "h2", 3 * DAY + 5, 3 * DAY + 15)
    out = copy("out", faulty)
    for file in (out / "_journal").glob(damaged):
        file.write_bytes(b"cut short")
    if damaged.startswith("head"):
        with pytest.raises(InputError, match=r"delete .*_journal"):
            detect(day(4), out)
        shutil.rmtree(out / "_journal")
    assert detect(faulty, out).batch.endswith("batch=000001")
    detect(day(4), out)
    clean = copy("clean", faulty, day(4))
    assert_same_directory(out, clean)
    assert journal_of(out) == journal_of(clean)


@pytest.mark.parametrize("damage", ["factor-1.parquet", "model.json", ".", "no header"])
def test_a_damaged_model_is_answered_with_a_rollback_that_loses_nothing(copy, damage):
    out = copy("it's out", day(3))
    if damage == ".":
        shutil.rmtree(out / "model")
    elif damage == "no header":
        (out / "model" / "model.json").unlink()
    else:
        (out / "model" / damage).write_bytes(b"cut short")
    with pytest.raises(InputError, match="rollback") as refusal:
        detect(day(4), out)
    run_suggested(refusal.value)
    detect(day(4), out)
    assert_same_directory(out, copy("clean", day(3), day(4)))


def restore(backup, out):
    shutil.rmtree(out / "model")
    shutil.copytree(backup / "model", out / "model")


def test_a_restored_model_is_refused_with_the_rollback_that_matches_it(copy, three_days):
    out = copy("out", day(3), day(4))
    restore(three_days, out)
    before = contents(out)
    with pytest.raises(InputError, match="before the last 2 windows") as refusal:
        detect(day(3), out)
    assert contents(out) == before
    run_suggested(refusal.value)
    for number in 3, 4:
        assert not detect(day(number), out).repeated
    assert_same_directory(out, copy("clean", day(3), day(4)))


@pytest.mark.parametrize("has_journal", [True, False])
def test_a_model_from_elsewhere_never_doubles_scores(copy, has_journal):
    out = copy("out", day(3), day(4))
    table = {"modes": "host,metric,time", "metrics": "cpu,mem", "time_bucket": "30min"}
    decompose(steps(0, 2 * DAY), 2, output=out / "model", overwrite=True, **table)
    if not has_journal:
        shutil.rmtree(out / "_journal")
    assert detect(day(3), out).repeated
    for _ in range(2):
        with pytest.raises(InputError, match=r"would double.*rollback"):
            detect(steps(4 * DAY + 1, 5 * DAY), out)
        detect(day(5), out)
    assert len(scores_in(out)) == 4 * DAY * len(HOSTS)


def test_an_old_backup_of_the_model_and_the_scores_is_not_taken_for_the_present(copy):
    windows = [steps(3 * DAY + 4 * number, 3 * DAY + 4 * number + 4) for number in range(9)]
    out = copy("out", *windows)
    restore(copy("backup"), out)
    for batch in sorted(out.glob("scores/batch=*"))[1:]:
        shutil.rmtree(batch)
    with pytest.raises(InputError, match=r"rollback.*\n.*delete .*_journal"):
        detect(windows[0], out)
    shutil.rmtree(out / "_journal")
    detect(windows[0], out)
    assert_same_directory(out, copy("clean", windows[0]))


def test_an_update_between_two_windows_survives_a_rollback(copy):
    out = copy("out")
    update(out / "model", day(3))
    updated = contents(out / "model")
    detect(day(4), out)
    rollback(out)
    assert contents(out / "model") == updated
    update(out / "model", day(4))
    assert noted(rollback(out, windows=0), "had been changed")
    assert contents(out / "model") == updated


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
