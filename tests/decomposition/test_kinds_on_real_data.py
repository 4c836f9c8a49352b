"""The other kinds on real data: against TensorLy, and as docs/models.md reads the flights."""

import re

import matplotlib
import pandas as pd
import pytest

import mach_spark
from benchmarks import kinds
from benchmarks.cases import CASES
from tests.support import ROOT, real_data


@pytest.mark.system
@pytest.mark.parametrize("kind", kinds.KINDS)
def test_abilene_is_fitted_as_well_as_by_tensorly(kind):
    x = kinds.tensor("Abilene", real_data(CASES["Abilene"].file))
    ranks = kinds.ranks_of("Abilene", kind)
    theirs = max(kinds.accuracy(x, kinds.with_tensorly(x, kind, ranks, start)) for start in (0, 1))
    model = mach_spark.decompose(x, ranks, p=0.1, **kinds.KINDS[kind])
    assert model.accuracy >= theirs - 0.005
    assert model.accuracy == pytest.approx(kinds.accuracy(x, model.reconstruct()), abs=1e-6)
    assert "CP" not in kind or model.fit.scans <= 6


def test_the_tutorial_s_components_are_as_it_says():
    folder, modes = real_data("nyc_flights"), ["carrier", "origin", "dest", "date"]
    flights = pd.read_csv(folder / "nyc_flights.tns", sep=" ", names=[*modes, "value"])
    for number, mode in enumerate(modes, 1):
        labels = pd.Index((folder / f"mode-{number}-{mode}.map").read_text().split())
        flights[mode] = (pd.to_datetime(labels) if mode == "date" else labels)[flights[mode] - 1]
    page, scope = (ROOT / "docs/models.md").read_text(encoding="utf-8"), {"flights": flights}
    matplotlib.use("agg")
    for lines in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(lines, scope)
    table = re.findall(r"^\| (c\d) \| (.*) \| (.*) \| (.*) \|$", page, re.M)
    assert len(table) == 6
    for component, *cells in table:
        for mode, labels in zip(modes, (cell.split(", ") for cell in cells), strict=False):
            largest = scope["model"].factor(mode)[component].nlargest(len(labels))
            assert list(largest.index) == labels
    saturday = scope["week"].loc["Saturday"] / scope["week"].loc["Wednesday"]
    assert list(saturday[["c5", "c2"]]) == pytest.approx([0.4, 0.95], abs=0.025)
