import pytest

from mach_spark.errors import InputError
from mach_spark.readers.columns import find_column, match_column


@pytest.mark.parametrize(
    ("name", "available", "expected"),
    [
        ("host", ["Host", "host"], "host"),
        ("host", [" HOST ", "h_ost"], " HOST "),
        ("host_name", ["Host Name", "host"], "Host Name"),
        ("value", ["[value]"], "[value]"),
        ("cpu", ["CPU (%)", "mem [MB]"], "CPU (%)"),
        ("cpu", ["cpu (max)", "CPU"], "CPU"),
        ("cpu_max", ["cpu (min)", "cpu (max)"], "cpu (max)"),
        ("cpu (max)", ["cpu (min)", "cpu"], None),
        ("_", ["", "()"], None),
    ],
)
def test_the_closest_spelling_wins(name, available, expected):
    assert match_column(name, available) == expected


@pytest.mark.parametrize("available", [["cpu (min)", "cpu (max)"], ["cpu", "cpu"]])
def test_equally_close_columns_are_refused(available):
    with pytest.raises(InputError, match=r"'cpu' in a\.csv could be 'cpu.*' or 'cpu"):
        find_column("cpu", available, "a.csv")


def test_a_missing_column_lists_the_others():
    with pytest.raises(InputError, match=r"a\.csv has no column 'cpu'.*'host', 'mem'"):
        find_column("cpu", ["host", "mem"], "a.csv")
