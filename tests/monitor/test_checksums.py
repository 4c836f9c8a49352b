import json

import numpy as np
import pytest

from mach_spark import detect
from tests.fleets import DAY, HOSTS, METRICS, rows


@pytest.mark.parametrize(
    ("gap", "fingerprint"),
    [(False, "2e3b53e66af72557f0dd041e369994c8"), (True, "6cda839d2afada60aeeb6f20a3bf853b")],
)
def test_a_window_keeps_the_fingerprint_that_earlier_releases_stored(tmp_path, gap, fingerprint):
    """The values need double precision, and no random generator, whose stream may change."""
    shape = len(HOSTS), len(METRICS), DAY
    x = (np.arange(np.prod(shape)) ** 2 % 1009 / 7).reshape(shape)
    if gap:
        x[3, 2, 40] = np.nan
    detect(rows(x, 0, DAY), tmp_path, ranks=2)
    header = json.loads((tmp_path / "scores" / "batch=000000" / "_scores.json").read_text())
    assert header["window"]["fingerprint"] == fingerprint
