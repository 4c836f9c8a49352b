import numpy as np
import pandas as pd
import pytest

import mach_spark
from tests.cells import assert_same, pivot, z_scores

MODES = ["host", "metric", "step"]


def table(**metrics):
    """Each metric is offset + scale * the same whole numbers, which come last as `plain`."""
    plain = np.random.default_rng(0).integers(-50, 50, 120).astype(float)
    plain[::7] = np.nan
    host, step = np.divmod(np.arange(120), 40)
    columns = {name: offset + scale * plain for name, (offset, scale) in metrics.items()}
    return pd.DataFrame({"host": host, "step": step, **columns, "plain": plain})


@pytest.mark.parametrize("within", [["metric"], ["host", "metric"]])
def test_scale_and_offset_make_no_difference(prepared, engine, within):
    metrics = {
        "small": (0, 1e-3),
        "large": (0, 1e12),
        "tiny": (0, 1e-200),
        "huge": (0, 1e200),
        "offset": (2.0**40, 2.0**-4),
    }
    frame, options = table(**metrics), {"modes": MODES, "metrics": list(metrics)}
    cells, _ = prepared(frame, **options, standardize=within, engine=engine)
    plain = pivot(frame.assign(**dict.fromkeys(metrics, frame["plain"])), **options)
    expected, rounded = z_scores(plain, within), cells.index.get_level_values(1) == "offset"
    assert_same(cells[~rounded], expected.drop("offset", level="metric"), atol=1e-12)
    assert_same(cells, expected, atol=1e-4)  # A mean near 2^40 is only held to 2^-13.


def test_a_constant_metric_becomes_zero_and_comes_back():
    frame = table(constant=(0.1, 0))
    frame = pd.concat([frame, frame[:50], frame[:50]])  # The mean of three 0.1 is not 0.1.
    options = {"modes": MODES, "metrics": "constant,plain", "standardize": "metric"}
    model = mach_spark.decompose(frame, (2, 1, 2), p=1, **options)
    np.testing.assert_allclose(model.factors[1], [[0], [1]], atol=1e-12)
    np.testing.assert_allclose(model.reconstruct(metric="constant"), 0.1)


def test_a_metric_that_drowns_the_others_is_reported():
    def notes(**options):
        frame, metrics = table(octets=(0, 1e6)), "octets,plain"
        model = mach_spark.decompose(frame, (2, 2, 2), modes=MODES, metrics=metrics, p=1, **options)
        return " ".join(model.fit.notes)

    assert "octets holds 100.0% of the energy" in notes()
    assert "energy" not in notes(standardize="metric")
