"""pandas and Matplotlib each take longer to import than a window takes to score."""

import subprocess
import sys

import pytest

from tests import fleets
from tests.fleets import DAY, HOSTS, rows

PROGRAM = """
import sys
from mach_spark.cli import main
for window in "first", "later", "later":
    assert main(["detect", f"{window}.parquet", "--output", "out"]) == 0
assert main(["report", "out/model", "--scores", "out/scores", "--output", "report.html"]) == 0
print(sorted({"pandas", "matplotlib"} & set(sys.modules)))
"""
FORMS = {
    "long": lambda table: table,
    "wide": lambda table: table.pivot(index=["host", "time"], columns="metric", values="value"),
    "numbered hosts": lambda table: table.assign(host=table.host.map(HOSTS.index)),
    "one host": lambda table: table[table.host == "h4"].drop(columns="host"),
}


@pytest.mark.parametrize("form", FORMS)
def test_detect_and_report_import_neither_pandas_nor_matplotlib(tmp_path, form):
    x = fleets.values()
    x[HOSTS.index("h4"), 1, 3 * DAY + 7 : 3 * DAY + 12] += 30 * x.std()
    FORMS[form](rows(x, 0, 3 * DAY)).to_parquet(tmp_path / "first.parquet")
    FORMS[form](rows(x, 3 * DAY, 4 * DAY)).to_parquet(tmp_path / "later.parquet")
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True)
    assert printed.splitlines()[-1] == "[]"
    assert "With the days before" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
