"""Check that `detect` carries on in a directory that a release wrote."""

import pandas as pd

import mach_spark


def contents(directory):
    """Return the bytes of every file under a directory, by its path."""
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def assert_detect_carries_on(directory, *, last_window, next_window, fault_end):
    """Run `detect` on the next window, and return its result.

    The directory has two batches, the second from `last_window`. It has closed incidents, and one
    open incident whose fault lasts until the time `fault_end` in `next_window`.
    """
    old_files = contents(directory / "scores")
    old_model = contents(directory / "model")
    old_rows = pd.read_parquet(directory / "scores")
    old_incidents = pd.read_parquet(directory / "incidents.parquet")

    assert mach_spark.detect(last_window, directory).repeated
    assert contents(directory / "scores") == old_files
    assert contents(directory / "model") == old_model

    result = mach_spark.detect(next_window, directory)
    assert (result.repeated, result.late, result.warm_up) == (False, 0, 0)
    assert old_files.items() < contents(directory / "scores").items()
    assert_rows_are_added(old_rows, pd.read_parquet(directory / "scores"), result.scores.rows)
    incidents = pd.read_parquet(directory / "incidents.parquet")
    assert_closed_incidents_are_kept(old_incidents, incidents)
    assert_open_incident_goes_on(old_incidents, incidents, fault_end)

    files = contents(directory)
    assert mach_spark.detect(next_window, directory).repeated
    assert contents(directory) == files
    return result


def assert_rows_are_added(old, new, count):
    added = new[new.batch == 2]
    assert len(added) == count > 0
    assert 0.7 < added.score.median() < 1.4
    # `batch` is categorical, and has gained a category.
    kept = new.loc[new.batch != 2, old.columns]
    pd.testing.assert_frame_equal(kept.astype({"batch": int}), old.astype({"batch": int}))


def assert_closed_incidents_are_kept(old, new):
    def closed(incidents):
        columns = ["host", "start", "end", "steps", "peak"]
        return set(incidents.loc[incidents.status == "closed", columns].itertuples(index=False))

    assert closed(old)
    assert closed(old) <= closed(new)


def assert_open_incident_goes_on(old, new, fault_end):
    [before] = old[old.status == "open"].itertuples()
    overlaps = (new.end >= before.start) & (new.start <= str(fault_end))
    [after] = new[overlaps & (new.host == before.host)].itertuples()
    assert (after.start, after.status) == (before.start, "closed")
    assert after.end >= str(fault_end) > before.end
    assert after.culprits[0] == before.culprits[0]
