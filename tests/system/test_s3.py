"""Reading, credentials and commits, against a real S3 server on this machine."""

import functools
import itertools
import json
import logging
import os
import shutil
import threading
import time

import numpy as np
import pandas as pd
import pyarrow.fs
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.storage import leases, s3
from mach_spark.storage.locate import locate
from mach_spark.storage.output import exclusive, published, publishing
from tests.comparing import assert_same_model, contents, write_tensor
from tests.fleets import assert_same_scores
from tests.processes import BIN, MACH_SPARK, environment, run, spark_submit
from tests.support import ROOT
from tests.system.proxy import broken_commit
from tests.system.writers import PROCESSES, killed_at, update_together

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("s3")]

TABLE = {"modes": "host,metric,time", "time_bucket": "1h"}
HOSTS, METRICS, STEPS = 4, 3, 24


def day(number):
    times = pd.date_range("2025-03-01", periods=STEPS, freq="1h") + pd.Timedelta(days=number)
    levels = {"host": list("abcd"), "metric": list("xyz"), "time": times}
    index = pd.MultiIndex.from_product(levels.values(), names=levels)
    values = np.random.default_rng(number).normal(5, 1, len(index))
    return pd.DataFrame({"value": values}, index).reset_index()


def publish(uri, text, *, overwrite=True):
    with publishing(locate(uri), overwrite=overwrite, marker="marker") as directory:
        directory.child("marker").write_bytes(text)


def marker(uri):
    return published(locate(uri)).child("marker").read_bytes()


def assert_one_version(uri):
    names = [entry.name for entry in locate(uri).children() if not entry.name.startswith(".")]
    assert names == ["_current.json", published(locate(uri)).name]


def test_commands_need_no_java_and_keep_the_keys_to_themselves(bucket, tmp_path):
    tensor = write_tensor(tmp_path / "tensor")
    locate(f"{bucket}/tensor").upload(tensor)
    no_java = environment() | {"PATH": str(BIN), "JAVA_HOME": str(tmp_path)}
    other_scheme = bucket.replace("s3:", "s3a:")
    commands = [
        ["decompose", f"{bucket}/tensor", "--ranks", "3,3,3", "--output", f"{other_scheme}/model"],
        ["report", f"{bucket}/model", "--output", f"{bucket}/report.html"],
    ]
    said = "".join(run([*MACH_SPARK, *c, "--verbose"], env=no_java).stderr for c in commands)
    assert "tasks read s3://data directly" in said
    assert_same_model(mach_spark.load(f"{bucket}/model"), mach_spark.decompose(tensor, (3, 3, 3)))
    with locate(bucket).fetch() as copy:
        assert b"<html" in (copy / "report.html").read_bytes()
        assert b"made-up" not in b"".join([said.encode(), *contents(copy).values()])
        assert mach_spark.load(copy / "model").shape == (30, 20, 90)  # as `aws s3 sync` leaves it


@pytest.mark.spark
def test_sparks_settings_name_the_endpoint_and_the_keys(bucket, spark, tmp_path, monkeypatch):
    tensor = write_tensor(tmp_path / "tensor")
    locate(f"{bucket}/tensor").upload(tensor)
    settings = {
        "fs.s3a.bucket.data.endpoint": os.environ["AWS_ENDPOINT_URL"].removeprefix("http://"),
        "fs.s3a.connection.ssl.enabled": "false",
        "fs.s3a.bucket.data.access.key": os.environ["AWS_ACCESS_KEY_ID"],
        "fs.s3a.bucket.data.secret.key": os.environ["AWS_SECRET_ACCESS_KEY"],
    }
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    try:
        for name, value in settings.items():
            spark.conf.set(name, value)
        mach_spark.prepare(f"{bucket}/tensor", f"{bucket}/stored")
        model = mach_spark.decompose(f"{bucket}/stored", (3, 3, 3))
        spark.conf.set(encryption := "fs.s3a.encryption.algorithm", "SSE-KMS")
        settings[encryption] = ""
        with pytest.raises(InputError, match=r"--packages org\.apache\.hadoop:hadoop-aws:3\."):
            mach_spark.load(f"{bucket}/model")
    finally:
        for name in settings:
            spark.conf.unset(name)
    assert model.fit.engine == "spark"
    assert_same_model(model, mach_spark.decompose(tensor, (3, 3, 3)))


def test_wrong_keys_and_a_wrong_bucket_are_named(bucket, monkeypatch):
    with pytest.raises(InputError, match="no such bucket"):
        locate("s3://absent/model")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    with pytest.raises(InputError, match="credentials were refused"):
        locate(bucket)


def test_a_file_rewritten_within_a_second_is_noticed(bucket):
    file = locate(f"{bucket}/file")
    file.write_bytes(b"one")
    [before] = file.parent.files()
    assert before == file.info()
    file.write_bytes(b"two")
    assert before.etag != file.info().etag


def test_scores_are_read_without_this_package_as_the_manual_says(bucket):
    model = mach_spark.decompose(day(0), (2, 2, 2), **TABLE)
    for number in (1, 2):
        mach_spark.score(model, day(number), output=f"{bucket}/scores", overwrite=True)
    expected = mach_spark.score(model, day(2)).table.to_pandas()["score"].sort_values()
    files = pyarrow.fs.S3FileSystem(
        endpoint_override=os.environ["AWS_ENDPOINT_URL"], region=os.environ["AWS_REGION"]
    )
    directory = f"{bucket.removeprefix('s3://')}/scores"
    version = json.load(files.open_input_stream(f"{directory}/_current.json"))["version"]
    for path in (f"{directory}/{version}", directory):
        found = pd.read_parquet(path, filesystem=files)["score"].sort_values()
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("left_as", ["model", ".previous-model"])
def test_a_released_model_opens_and_is_replaced(left_as, bucket, tmp_path):
    released = shutil.copytree(ROOT / "tests/fixtures/model-1", tmp_path / "model")
    locate(f"{bucket}/{left_as}").upload(released)
    locate(f"{bucket}/{left_as}")._at(f"{locate(bucket)._key}/{left_as}/").write_bytes(b"")
    assert_same_model(mach_spark.load(f"{bucket}/model"), mach_spark.load(released), tolerance=0)
    with pytest.raises(InputError, match="exists"):
        mach_spark.decompose(day(0), (2, 2, 2), output=f"{bucket}/model", **TABLE)
    mach_spark.decompose(day(0), (2, 2, 2), output=f"{bucket}/model", overwrite=True, **TABLE)
    assert mach_spark.load(f"{bucket}/model").shape == (HOSTS, METRICS, STEPS)
    assert_one_version(f"{bucket}/model")
    assert not locate(f"{bucket}/.previous-model").exists()


def test_a_kill_at_each_step_of_an_update_leaves_the_old_model_or_the_new(bucket):
    old = mach_spark.decompose(day(0), (2, 2, 2), **TABLE)
    new, seen = mach_spark.update(old, day(1)).model, []
    for step in itertools.count():
        old.save(model := f"{bucket}/{step}/model")
        if not killed_at(step, "update", model, day(1)):
            break
        seen.append((found := mach_spark.load(model)).shape)
        assert_same_model(found, old if found.shape == old.shape else new)
        mach_spark.update(model, pd.concat([day(1), day(2)]))
        assert mach_spark.load(model).fit.entries == 3 * old.fit.entries
        assert_one_version(model)
    assert min(seen.count(old.shape), seen.count(new.shape)) > 5


def test_a_kill_at_each_step_of_a_first_write_leaves_all_of_a_tensor_or_none(bucket):
    array, outcomes = np.arange(1.0, 25).reshape(2, 3, 4), set()
    for step in itertools.count():
        tensor = f"{bucket}/{step}/tensor"
        if not killed_at(step, "prepare", array, tensor):
            break
        outcomes.add(committed := published(locate(tensor)).exists())
        if not committed:
            with pytest.raises(InputError):
                mach_spark.decompose(f"{bucket}/{step}/t*", (1, 1, 1), engine="local")
            mach_spark.prepare(array, tensor)
            assert_one_version(tensor)
        assert mach_spark.decompose(tensor, (2, 2, 2), engine="local").fit.entries == array.size
    assert step > 3
    assert False in outcomes


def test_racing_updates_lose_no_window_and_a_reader_sees_whole_models(bucket):
    model, rounds, finished, seen = f"{bucket}/model", 20, threading.Event(), []
    mach_spark.decompose(day(0), (2, 2, 2), output=model, **TABLE)

    def keep_reading():
        while not finished.wait(0.1):
            try:
                seen.append(mach_spark.load(model).fit.entries)
            except InputError as error:
                seen.append(error)

    reader, lost = threading.Thread(target=keep_reading), {True: 0, False: 0}
    with PROCESSES.Manager() as manager, PROCESSES.Pool(2) as pool:
        barrier = manager.Barrier(2)
        reader.start()
        try:
            for number in range(rounds):
                leased = number % 4 == 0
                jobs = [(barrier, model, day(2 * number + own), leased) for own in (1, 2)]
                lost[leased] += sum(pool.starmap(update_together, jobs, chunksize=1))
                assert mach_spark.load(model).shape[2] == (2 * number + 3) * STEPS
        finally:
            finished.set()
            reader.join()
    assert lost[True] == 0  # They took turns.
    assert lost[False] > 0  # They did collide.
    assert not [error for error in seen if isinstance(error, Exception)]
    assert seen == sorted(seen)
    assert mach_spark.load(model).fit.entries == (2 * rounds + 1) * HOSTS * METRICS * STEPS
    assert_one_version(model)


@pytest.mark.parametrize("earlier", [False, True])
def test_of_two_writers_the_slower_is_refused(earlier, bucket):
    def slower():
        with publishing(locate(bucket), overwrite=True, marker="marker") as directory:
            publish(bucket, b"fast")
            directory.child("marker").write_bytes(b"slow")

    if earlier:
        publish(bucket, b"old")
    with pytest.raises(InputError, match="another job wrote"):
        slower()
    assert marker(bucket) == b"fast"
    assert_one_version(bucket)


@pytest.mark.parametrize("conflicts", [1, 3])
def test_a_commit_whose_connection_breaks_is_tried_until_it_is_settled(
    conflicts, bucket, monkeypatch
):
    mach_spark.decompose(day(0), (2, 2, 2), output=f"{bucket}/model", **TABLE)
    with broken_commit(os.environ["AWS_ENDPOINT_URL"], "/_current.json", conflicts) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        # A running Spark session would keep the endpoint that it started with.
        updated = mach_spark.update(f"{bucket}/model", day(1), engine="local").model
        assert proxy.landed
        assert_same_model(mach_spark.load(f"{bucket}/model"), updated)
        assert_one_version(f"{bucket}/model")


@pytest.mark.parametrize("lands", [True, False])
def test_both_versions_stay_while_a_commit_is_not_settled(lands, bucket, monkeypatch):
    publish(bucket, b"old")
    monkeypatch.setattr(s3, "_PAUSES", (0, 0))
    with (
        monkeypatch.context() as patch,
        broken_commit(os.environ["AWS_ENDPOINT_URL"], "/_current.json", 99) as proxy,
    ):
        patch.setenv("AWS_ENDPOINT_URL", proxy.url)
        with pytest.raises(OSError, match="did not say whether"):
            publish(bucket, b"new")
        if lands:
            proxy.land()
    assert marker(bucket) == (b"new" if lands else b"old")
    publish(bucket, b"next")
    assert_one_version(bucket)


def test_a_pointer_to_a_version_that_is_gone_is_damage(bucket):
    model = f"{bucket}/model"
    mach_spark.decompose(day(0), (2, 2, 2), output=model, **TABLE)
    good = published(locate(model))
    pointer = {"format_version": 1, "version": f"version-000002-{'0' * 12}"}
    locate(f"{model}/_current.json").write_bytes(json.dumps(pointer).encode())
    for job in (
        lambda: mach_spark.load(model),
        lambda: mach_spark.update(model, day(1)),
        lambda: mach_spark.detect(day(1), bucket),
        lambda: mach_spark.decompose(day(1), (2, 2, 2), output=model, **TABLE),
    ):
        with pytest.raises(InputError, match=r"damaged .*version-000002.* is gone"):
            job()
    assert good.child("model.json").exists()
    mach_spark.decompose(day(1), (2, 2, 2), output=model, overwrite=True, **TABLE)
    assert_one_version(model)


def test_a_lease_is_kept_while_renewed_and_lapses_when_not(bucket, monkeypatch):
    monkeypatch.setattr(leases, "LAPSE_SECONDS", 2.0)
    model = locate(f"{bucket}/model")
    with exclusive(model), pytest.raises(InputError, match="another job"), exclusive(model, wait=3):
        pass
    locate(f"{bucket}/.model.lock").write_bytes(b"elsewhere-1-0-abc")
    began = time.monotonic()
    with exclusive(model, wait=30):
        assert time.monotonic() - began > leases.LAPSE_SECONDS


def test_a_store_that_ignores_conditions_is_named_at_every_write(bucket, monkeypatch, caplog):
    put = s3.S3Location._put
    monkeypatch.setattr(s3.S3Location, "_put", lambda self, data, **ignored: put(self, data))
    monkeypatch.setattr(s3, "_conditional", {})
    for text in (b"one", b"two"):
        publish(bucket, text)
    warnings = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
    assert [f"{bucket} has no conditional put" in warning for warning in warnings] == [True, True]
    assert marker(bucket) == b"two"
    assert_one_version(bucket)


def test_detect_that_is_killed_and_run_again_gives_the_unbroken_result(bucket, tmp_path):
    options = TABLE | {"ranks": (2, 2, 2), "engine": "local"}
    for number in (0, 1):
        expected = mach_spark.detect(day(number), tmp_path / "local", **options)
    mach_spark.detect(day(0), bucket, **options)
    # Each attempt meets what the one before left, and gets further.
    kills = itertools.takewhile(
        lambda step: killed_at(step, "detect", day(1), bucket), itertools.count(2, 5)
    )
    assert len(list(kills)) > 3
    assert_same_model(mach_spark.load(f"{bucket}/model"), expected.model)
    assert_same_scores_as(bucket, tmp_path / "local")
    assert locate(f"{bucket}/report.html").exists()


def assert_same_scores_as(bucket, directory):
    with locate(f"{bucket}/scores").fetch() as copy:
        found = pd.read_parquet(copy)
    assert_same_scores(found, pd.read_parquet(directory / "scores"))


def test_scores_that_a_killed_run_has_shown_stay_and_others_never_appear(bucket, tmp_path):
    options = {"ranks": (2, 2, 2), "engine": "local", "keep": "2d"}
    for number in (0, 1):
        mach_spark.detect(day(number), tmp_path / "start", **TABLE, **options)
    for name, numbers in ("with", (2, 3)), ("without", (3,)):
        shutil.copytree(tmp_path / "start", tmp_path / name)
        for number in numbers:
            mach_spark.detect(day(number), tmp_path / name, **options)
    outcomes = set()
    for step in itertools.count(3, 13):
        locate(out := f"{bucket}/{step}").upload(tmp_path / "start")
        killed = killed_at(step, "detect", day(2), out, **options)
        with locate(f"{out}/scores").fetch() as copy:
            visible = pd.read_parquet(copy).time.max() in day(2).time.array
        notes = mach_spark.detect(day(3), out, **options).notes
        stays = not any("gap" in note for note in notes)
        assert stays or not visible
        assert_same_scores_as(out, tmp_path / ("with" if stays else "without"))
        outcomes.add((visible, stays))
        if not killed:
            break
    assert outcomes == {(False, False), (False, True), (True, True)}
    mach_spark.rollback(out, windows=2)
    assert_same_scores_as(out, tmp_path / "start")
    assert_same_model(mach_spark.load(f"{out}/model"), mach_spark.load(tmp_path / "start/model"))


def test_a_window_whose_commit_lands_after_the_run_has_failed_is_in(bucket, monkeypatch):
    detect = functools.partial(mach_spark.detect, output=bucket, engine="local")
    detect(day(0), ranks=(2, 2, 2), **TABLE)
    monkeypatch.setattr(s3, "_PAUSES", (0, 0))
    with (
        monkeypatch.context() as patch,
        broken_commit(os.environ["AWS_ENDPOINT_URL"], "/head/_current.json", 99) as proxy,
    ):
        patch.setenv("AWS_ENDPOINT_URL", proxy.url)
        with pytest.raises(OSError, match="did not say whether"):
            detect(day(1))
        proxy.land()
    result = detect(day(2))
    assert result.model.fit.entries == 3 * HOSTS * METRICS * STEPS

    published(locate(f"{bucket}/model")).remove()
    with pytest.raises(InputError, match=r"is gone.*rollback"):
        detect(day(3))
    mach_spark.rollback(bucket, windows=0)
    assert_same_model(mach_spark.load(f"{bucket}/model"), result.model)


def test_the_dags_summary_job_reads_s3_without_hadoops_jars(bucket, tmp_path):
    locate(f"{bucket}/summaries/2025-03-01T0000.json").write_bytes(b'{"incident_count": 3}')
    submit = spark_submit("--properties-file", ROOT / "conf/local.conf")
    run([*submit, ROOT / "jobs/summary.py", bucket, "2025-03-01T00:00+00:00", tmp_path / "copy"])
    assert json.loads((tmp_path / "copy").read_text())["incident_count"] == 3
