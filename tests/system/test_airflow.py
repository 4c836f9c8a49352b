"""The DAG under real Airflow, submitting to Spark on this machine. test_yarn.py has it on YARN."""

import pytest

import mach_spark
from tests.comparing import contents
from tests.days import FIRST_DAY, STEPS, worst_is_the_spike, write_day

pytestmark = pytest.mark.system


def test_consecutive_repeated_and_empty_days(airflow, tmp_path):
    data = tmp_path / "metrics"
    output = tmp_path / "it's $HOME {{ 1 + 1 }}"  # stays text in every shell and template
    params = {
        "input": f"{data}/day=%Y-%m-%d",
        "output": str(output),
        "properties": "conf/local.conf",
        "spark": {},
        "engine": "local",
    }
    first, second, empty, fourth = (FIRST_DAY + days for days in range(4))
    write_day(data, first)
    write_day(data, second, spike=True)
    write_day(data, fourth)

    def run_day(day):
        airflow.test(day, params, master="local[2]")
        return mach_spark.load(output / "model")

    assert run_day(first).shape[2] == STEPS
    assert run_day(second).shape[2] == 2 * STEPS
    assert worst_is_the_spike(output / "scores" / f"{second}T0000", second)

    before = contents(output / "model"), contents(output / "scores")
    run_day(second)
    assert (contents(output / "model"), contents(output / "scores")) == before
    run_day(empty)
    assert (contents(output / "model"), contents(output / "scores")) == before

    assert run_day(fourth).labels[2][-1].astype("datetime64[D]") == fourth
    reports = sorted((output / "reports").iterdir())
    assert [path.name for path in reports] == [f"{d}T0000.html" for d in (first, second, fourth)]
    assert all("host-5" in path.read_text() for path in reports)
