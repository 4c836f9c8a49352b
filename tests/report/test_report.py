import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError, report
from mach_spark.cli import main
from mach_spark.monitor.score_store import batch_in
from mach_spark.report.components import components, outlying, prominent
from mach_spark.storage.locate import locate
from mach_spark.tensor.layout import Axis
from tests.handmade import handmade, hourly, indexed, named
from tests.report.pages import HOSTILE, Page
from tests.support import flip_last_value

HOSTS = named("host", [f"h{n:02}" for n in range(30)])


def drawn(tmp_path, model, **options):
    report(model, tmp_path / "report.html", **options)
    return Page(tmp_path / "report.html")


def test_a_model_is_shown_with_its_figures_labels_and_dates(tmp_path):
    model = handmade([HOSTS, named("metric", ["cpu", "mem"]), hourly(120)], (3, 2, 2))
    text = drawn(tmp_path, model).text
    assert "Reconstruction accuracy 80.0%" in text
    assert f"Compression {5000 / (12 + 90 + 4 + 240):.3g}×" in text  # noqa: RUF001
    assert f"c1 {0.96 * np.square(model.core[0]).sum() / np.square(model.core).sum():.1%}" in text
    assert "mem {:.3f} {:.3f}".format(*model.factors[1][1]) in text
    assert "Mar 03" in text


@pytest.mark.parametrize(
    ("axes", "ranks", "figures"),
    [
        (indexed(40, 5), (2, 2), 1),  # Random components along indices make no curve.
        (indexed(3, 4, 2, 3, 1), (2, 2, 1, 3, 1), 0),
        (indexed(3, 4), (None, None), 0),
        ([HOSTS, named("kind", "abc")], (1, 1), 1),
        ([named("kind", "abc"), *indexed(4), hourly(50)], (None, 2, None), 1),
        ([named("kind", "abc"), hourly(1)], (1, 1), 0),
        ([named("kind", "abc"), named("day", ["2024-w1", "2024-w2", "2024-w3"])], (1, 1), 1),
        ([named("kind", "abc"), Axis.of("step", np.arange(-9, 9))], (2, 2), 1),
    ],
)
def test_any_order_and_kind_of_mode(tmp_path, axes, ranks, figures):
    page = drawn(tmp_path, handmade(axes, ranks))
    assert page.tags.count("svg") == figures
    for axis, rank in zip(axes, ranks, strict=True):
        assert f"{'Components of' if rank else 'Core fibres along'} {axis.name}" in page.text


def test_an_uncompressed_mode_shows_its_strongest_fibre_first():
    model = handmade([HOSTS, named("metric", ["cpu", "mem"]), hourly(20)], (3, None, None))
    model.core[2, 1] *= 50
    shown = components(model, 2)
    assert shown.names[0] == "c3, mem"
    assert np.array_equal(shown.columns[:, 0], model.core[2, 1])


def test_an_odd_host_is_outlying_and_among_the_loadings():
    model = handmade([HOSTS, hourly(20)], (3, 3))
    model.matrices[0][17, 2] = 5
    shown = components(model, 0)
    rows, distances = outlying(shown)
    assert rows[0] == 17
    assert distances[0] > 3 * distances[1]
    assert 17 in prominent(shown.columns)


def test_a_second_model_is_compared_on_shared_labels(tmp_path):
    model = handmade([HOSTS, hourly(50)], (2, 2))
    other = handmade([HOSTS, hourly(40)], (2, 2), seed=1)
    text = drawn(tmp_path, model, against=other).text
    rho = abs(np.corrcoef(model.factors[1][:40, 0], other.factors[1][:, 0])[0, 1])
    assert f"= {rho:.4f}" in text
    assert "40 shared labels" in text


def test_ten_thousand_hosts_and_a_million_steps_make_a_small_file(huge_report):
    assert huge_report.stat().st_size < 1.5e6
    heat = Page(huge_report).text.partition("Scores over time")[2].partition("Most alerts")[0]
    assert "7777xxx" in heat
    assert "the other 9,960" in heat


def test_incidents_are_shown_offline_and_labels_are_only_text(tmp_path, troubled):
    page = drawn(tmp_path, troubled / "model", scores=troubled / "scores")
    assert f"{HOSTILE} 2024-03-05 04:00:00 to 2024-03-05 08:00:00 · 5 steps" in page.text
    assert page.pieces.count(HOSTILE) >= 3  # the heat map, the incidents and the most alerts
    assert "host-07 has been silent since 2024-03-0" in page.text
    assert "never seen host <i>new</i>" in page.text
    assert not {"img", "link"} & set(page.tags)
    assert page.tags.count("script") == 1
    assert all(link.startswith(("#", "data:")) for link in page.links)


@pytest.mark.parametrize("per", ["time", "host", "host,metric,time"])
def test_scores_per_other_modes(tmp_path, troubled, per):
    model, scores = troubled / "model", tmp_path / "scores"
    mach_spark.score(model, troubled / "rows.parquet", per=per, output=scores)
    text = drawn(tmp_path, model, scores=scores).text
    assert ("Scores over time" in text) == ("time" in per)
    assert "$mem$ up to" in text
    assert f"{HOSTILE}/$mem$" in text


def test_the_batches_of_a_stream_are_shown_together(tmp_path, troubled):
    model, rows = troubled / "model", pd.read_parquet(troubled / "rows.parquet")
    for number, (_, part) in enumerate(rows.groupby(rows.time >= "2024-03-07")):
        mach_spark.score(model, part, output=str(batch_in(locate(tmp_path / "scores"), number)))
    page = drawn(tmp_path, model, scores=tmp_path / "scores")
    assert f"in {len(pd.read_parquet(troubled / 'scores')):,} scores" in page.text
    assert f"{HOSTILE} 2024-03-05 04:00:00 to 2024-03-05 08:00:00 · 5 steps" in page.text
    heat = page.text.partition("Scores over time")[2].partition("Most alerts")[0]
    assert {"03", "09"} <= set(heat.split())  # a day of each batch


@pytest.mark.parametrize("shape", [(30, 200), (12, 3, 2, 200)])
def test_an_incident_in_an_array_without_labels(tmp_path, shape):
    random = np.random.default_rng(0)
    array = np.ones(shape) * random.normal(size=200)
    array += 0.01 * random.normal(size=shape)
    model = mach_spark.decompose(array, ranks=(1,) * len(shape))
    array[4, ..., 100:104] += 0.2
    mach_spark.score(model, array, per=f"i1,i{len(shape)}", output=tmp_path / "scores")
    text = drawn(tmp_path, model, scores=tmp_path / "scores").text
    assert " 4 100 to 103 · 4 steps" in text
    assert ("Most to blame" in text) == (len(shape) > 2)


def test_bad_requests_leave_nothing(tmp_path, troubled):
    model, output = troubled / "model", tmp_path / "out" / "report.html"
    with pytest.raises(InputError, match="per 'host'"):
        report(handmade(indexed(3, 4), (1, 1)), output, scores=troubled / "scores")
    with pytest.raises(InputError, match="3 and 2 modes"):
        report(model, output, against=handmade(indexed(3, 4), (1, 1)))
    damaged = shutil.copytree(troubled / "scores", tmp_path / "scores")
    part = next(damaged.glob("part-*"))
    flip_last_value(part, "score")
    with pytest.raises(InputError, match="checksum"):
        report(model, output, scores=damaged)
    part.write_bytes(b"cut short")
    with pytest.raises(InputError, match="not a file of scores"):
        report(model, output, scores=damaged)
    part.unlink()
    with pytest.raises(InputError, match="scores are there"):
        report(model, output, scores=damaged)
    assert not list(output.parent.glob("*"))


def test_the_command_writes_the_same_file_again_only_when_told(tmp_path, troubled):
    command = ["report", str(troubled / "model"), "--output", str(tmp_path / "r.html")]
    assert main(command) == 0
    first = (tmp_path / "r.html").read_bytes()
    assert main(command) == 2
    assert main([*command, "--overwrite"]) == 0
    assert (tmp_path / "r.html").read_bytes() == first


def test_a_report_with_scores_leads_with_what_happened(small_report):
    text = Page(small_report).text
    top, model = text.split("The model of host")
    assert "From 2024-03-01 00:00:00 to 2024-03-10 23:00:00 UTC" in top
    assert (
        top.index("critical host-07")
        < top.index("no data for 5 days")
        < top.index(f"info {HOSTILE}")
    )
    assert "ccuracy" not in top
    assert "Reconstruction accuracy" in model


@pytest.mark.parametrize("warm_up", [100, 240])
def test_a_quiet_period_and_one_that_is_not_scored_yet(tmp_path, troubled, warm_up):
    rows = pd.read_parquet(troubled / "rows.parquet").query("'host-10' < host < 'host-14'")
    text = Page(Path(mach_spark.detect(rows, tmp_path, warm_up=warm_up, threshold=99).report)).text
    assert ("No incidents" if warm_up == 100 else "Nothing is scored yet") in text


def test_a_model_with_gaps_shows_its_held_out_accuracy(tmp_path):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((10, 12, 8)) < 0.3, np.nan, 1 + rng.random((10, 12, 8)))
    model = mach_spark.decompose(x, 1, missing="ignore")
    report(model, tmp_path / "report.html")
    tile = (tmp_path / "report.html").read_text(encoding="utf-8").partition("Held-out accuracy")[2]
    assert f"{model.fit.held_out.accuracy:.1%}" in tile.partition("</div>")[0]
