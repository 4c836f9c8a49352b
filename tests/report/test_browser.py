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

# The report allows no script, so a page around it takes the measurements.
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
    foreign: page.querySelectorAll("img, script").length,
  });
}</script>"""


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
    (tmp_path / "probe.html").write_text(PROBE % width)
    dom = chromium("probe.html", "--allow-file-access-from-files", "--dump-dom").stdout
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom)[1]))
    assert (seen["overflow"], seen["clipped"], seen["foreign"]) == (0, [], 0)
    assert len(seen["figures"]) >= 7
    assert min(seen["figures"]) > 80
    assert seen["overlapping"] == []
    assert {"small": HOSTILE, "huge": "the other 9,960"}[page] in seen["labels"]


def test_the_heat_map_is_painted_and_nothing_is_refused(tmp_path, chromium, small_report):
    shutil.copy(small_report, tmp_path)
    flags = [
        f"--screenshot={tmp_path}/top.png",
        "--window-size=1100,900",
        "--enable-logging=stderr",
    ]
    assert "CONSOLE" not in chromium("report.html", *flags).stderr
    pixels = matplotlib.image.imread(tmp_path / "top.png")[:, :950, :3] * 255  # without the key
    # Only the cell of the highest score has the darkest colour, and it is 3 pixels by about 12.
    assert (np.abs(pixels - (0x6D, 0x0F, 0x1C)).max(axis=2) < 4).sum() >= 30
