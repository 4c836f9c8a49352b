"""The report in headless Chromium, from a local file and with no network."""

import html
import json
import re
import shutil
import subprocess

import matplotlib.image
import numpy as np
import pytest

from tests.report.pages import HOSTILE

pytestmark = pytest.mark.system

# The report allows no script but its own, so a page around it takes the measurements.
PROBE = """<!DOCTYPE html><pre></pre><iframe src="report.html" width="%d" height="900"></iframe>
<script>onload = () => {
  const page = frames[0].document, root = page.documentElement;
  const inside = (a, b) => a.left >= b.left - 2 && a.right <= b.right + 2
    && a.top >= b.top - 2 && a.bottom <= b.bottom + 2;
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
  const box = element => element.getBoundingClientRect();
  const texts = [...page.querySelectorAll("svg text")];
  document.querySelector("pre").textContent = JSON.stringify({
    overflow: root.scrollWidth - root.clientWidth,
    figures: [...page.querySelectorAll("svg")].map(svg => box(svg).height),
    labels: texts.map(text => text.textContent),
    clipped: texts.filter(t => !inside(box(t), box(t.closest("svg")))).map(t => t.textContent),
    overlapping: texts.filter(a => texts.some(b => a != b && meet(box(a), box(b))))
      .map(text => text.textContent),
    foreign: page.querySelectorAll("img, script:not(body > script)").length,
  });
}</script>"""
FILTER_PROBE = """<!DOCTYPE html><pre></pre><iframe src="report.html" width="%d"></iframe>
<script>onload = () => {
  const page = frames[0].document, root = page.documentElement, form = page.forms[0];
  const names = [...page.querySelectorAll("#hosts option")].map(option => option.value);
  document.querySelector("pre").textContent = JSON.stringify(%s.map(typed => {
    for (const field of form.querySelectorAll("input, select")) {
      field.value = typed[field.name] ?? "";
      field.dispatchEvent(new Event("input", {bubbles: true}));
    }
    const shown = [...page.querySelectorAll("article")].filter(card => card.checkVisibility());
    return {
      hosts: shown.map(card => card.dataset.hosts.split(" ").map(n => names[n]).sort().join("+")),
      count: form.elements.count.value,
      form: form.checkVisibility(),
      overflow: root.scrollWidth - root.clientWidth,
    };
  }));
}</script>"""


def probed(directory, chromium, probe):
    (directory / "probe.html").write_text(probe)
    dom = chromium("probe.html", "--allow-file-access-from-files", "--dump-dom").stdout
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom)[1]))


@pytest.fixture
def chromium(tmp_path):
    if not (program := shutil.which("chromium")):
        pytest.skip("chromium is not installed")

    def run(name, *flags):
        command = [program, "--headless", "--no-sandbox", "--disable-gpu", "--no-first-run"]
        command += ["--disable-background-networking", "--disable-component-update"]
        command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}/profile"]
        command += [*flags, (tmp_path / name).as_uri()]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)

    return run


@pytest.mark.parametrize("width", [400, 1280])
@pytest.mark.parametrize("page", ["small", "huge"])
def test_the_layout_holds_on_a_phone_and_on_a_desk(request, tmp_path, chromium, page, width):
    shutil.copy(request.getfixturevalue(f"{page}_report"), tmp_path)
    seen = probed(tmp_path, chromium, PROBE % width)
    assert (seen["overflow"], seen["clipped"], seen["foreign"]) == (0, [], 0)
    assert len(seen["figures"]) >= 7
    assert min(seen["figures"]) > 80
    assert seen["overlapping"] == []
    assert {"small": HOSTILE, "huge": "the other 9,960"}[page] in seen["labels"]


def test_the_heat_map_is_painted_and_nothing_is_refused(tmp_path, chromium, small_report):
    shutil.copy(small_report, tmp_path)
    flags = [
        f"--screenshot={tmp_path}/top.png",
        "--window-size=1100,2000",
        "--enable-logging=stderr",
    ]
    assert "CONSOLE" not in chromium("report.html", *flags).stderr
    pixels = matplotlib.image.imread(tmp_path / "top.png")[:, :950, :3] * 255  # without the key
    # Only the cell of the highest score has the darkest colour, and it is 3 pixels by about 12.
    assert (np.abs(pixels - (0x6D, 0x0F, 0x1C)).max(axis=2) < 4).sum() >= 30


def test_long_names_and_commands_fit_a_phone(tmp_path, chromium, week_report):
    shutil.copy(week_report, tmp_path)
    seen = probed(tmp_path, chromium, PROBE % 360)
    assert (seen["overflow"], seen["clipped"], seen["overlapping"]) == (0, [], [])


@pytest.mark.parametrize("width", [360, 1280])
def test_the_filters_leave_the_incidents_that_match(tmp_path, chromium, week_report, width):
    shutil.copy(week_report, tmp_path)
    cases = [
        ({"severity": "critical"}, ["h5", "h4", "h3", "h1+h2", "h0"]),
        ({"severity": "critical", "host": "h1"}, ["h1+h2"]),
        ({"severity": "critical", "host": "H2"}, ["h1+h2"]),
        ({"severity": "critical", "from": "2025-03-06", "to": "2025-03-06"}, ["h1+h2"]),
        ({"severity": "critical", "from": "2025-03-08T20:00"}, ["h5", "h4"]),
        ({"severity": "critical", "to": "2025-03-05 03:00"}, ["h0"]),
        ({"host": "nobody"}, []),
    ]
    typed = json.dumps([values for values, _ in cases])
    seen = probed(tmp_path, chromium, FILTER_PROBE % (width, typed))
    assert [result["hosts"] for result in seen] == [hosts for _, hosts in cases]
    assert seen[1]["count"].startswith("1 of ")
    assert {result["overflow"] for result in seen} == {0}


def test_without_its_script_the_page_shows_all_but_the_filters(tmp_path, chromium, week_report):
    shutil.copy(week_report, tmp_path)
    probe = FILTER_PROBE % (1280, '[{"host": "nobody"}]')
    [seen] = probed(
        tmp_path, chromium, probe.replace("<iframe", '<iframe sandbox="allow-same-origin"')
    )
    assert seen["hosts"][:2] == ["h5", "h4"]
    assert not seen["form"]
