"""Damaged files and restored backups in a directory of `detect`."""

import shutil

import pytest

from mach_spark import InputError, decompose, detect, rollback, update
from tests.comparing import contents
from tests.monitor.watching import (
    DAY,
    HOSTS,
    assert_same_directory,
    day,
    journal_of,
    noted,
    raised,
    run_suggested,
    scores_in,
    steps,
    time_of,
)

pytestmark = pytest.mark.usefixtures("plain_report")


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
