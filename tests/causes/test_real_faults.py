"""`explain` on public data with labelled faults."""

import pytest

from benchmarks.causes import bitbrains, nezha, places
from tests.support import real_data


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(("system", "top", "share"), [("boutique", 1, 0.66), ("ticket", 3, 0.3)])
def test_the_faulty_service_leads(system, top, share, history):
    found = places(nezha(real_data("nezha").parent, system, history=history))
    assert (found.place <= top).mean() >= share


def test_synthetic_outages_lead_among_real_machines():
    found = places(bitbrains(real_data("bitbrains").parent))
    assert (found.place == 1).mean() >= 0.8
    assert (found.place[found.kind == "dead"] <= 3).all()
