"""Numbers and times in text, and what must be settled across batches and files."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark.errors import InputError


def table(*values, delimiter=";"):
    return f"host{delimiter}value\n" + "".join(f'a{delimiter}"{value}"\n' for value in values)


def values(result):
    return [row[-1] for row in result[0]]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["1,234", "0.5"], [1234, 0.5]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234,5", "1\xa0234,5", "1,5E+03"], [1234.5, 1234.5, 1500]),
        (["1'234.5", "12,34,567.5", "+.5", "5."], [1234.5, 1234567.5, 0.5, 5]),
        (["\u22121.5", "(1,000.5)", "1.5-", " 1e-3 "], [-1.5, -1000.5, -1.5, 0.001]),
        (["NaN", " n/a", "#N/A", "NULL", "-", "1"], [None] * 5 + [1]),
    ],
)
def test_numbers(read_text, written, expected):
    assert values(read_text(table(*written))) == expected


@settings(max_examples=60)
@given(
    st.lists(st.integers(-(10**9), 10**9) | st.integers(-9999, 9999), min_size=1, max_size=6),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.booleans(),
)
def test_a_number_is_read_right_or_refused(read_text, integers, places, marks, grouped):
    numbers = [integer / 10**places for integer in integers]
    spelling = str.maketrans(",.", marks)
    text = table(*(f"{n:{',' * grouped}.{places}f}".translate(spelling) for n in numbers))
    assert values(read_text(text, decimal=marks[1])) == numbers
    try:
        assert values(read_text(text)) == numbers
    except InputError as error:
        assert "decimal=" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("written", "delimiter"),
    [(["1.234"], ";"), (["1,234"], ";"), (["1,234"], ","), (["1.234"] * 20 + ["1,5"], "\t")],
)
def test_an_ambiguous_mark_names_the_option(read_text, written, delimiter):
    with pytest.raises(InputError, match=r"a\.csv: the mark in 1.234 .*decimal="):
        read_text(table(*written, delimiter=delimiter))


def test_a_point_between_commas_or_tabs_is_decimal(read_text):
    assert values(read_text(table("1.234", delimiter=","))) == [1.234]
    rows, result = read_text(table("1.234", delimiter="\t"))
    assert rows == [("a", 1.234)]
    assert "--decimal" in result.notes[0]


def test_later_rows_and_other_files_settle_the_mark(read_text, small_chunks):
    assert values(read_text(table("1.234", *["7"] * 30, "0,5")))[0] == 1234
    assert values(read_text(table("1.234"), table("0,5"))) == [1234, 0.5]
    assert values(read_text(table("0.5"), table("0,5"))) == [0.5, 0.5]


def test_the_other_mark_is_a_bad_row(read_text):
    with pytest.raises(InputError, match=r"line 4.*'2\.5' is not .* with a decimal comma"):
        read_text(table("0,5", "1,5", "2.5"))


def times(*written):
    return "host,value\n" + "".join(f"{time},1\n" for time in written)


def test_day_and_month_are_settled_over_all_files(read_text, small_chunks):
    early = times(*["01/02/2024"] * 9)
    assert read_text(early, times("13/02/2024"))[0][0] == ("2024-02-01T00:00:00", 1)
    assert read_text(early + "02/13/2024,1\n")[0][0] == ("2024-01-02T00:00:00", 1)
    assert read_text(early, date_order="mdy")[0][0] == ("2024-01-02T00:00:00", 1)
    with pytest.raises(InputError, match='date_order="dmy" or "mdy"'):
        read_text(early)
    with pytest.raises(InputError, match=r'13/02/2024.*02/13/2024.*date_order="dmy" or "mdy"'):
        read_text(times("13/02/2024"), times("02/13/2024"), bad_rows="skip")


@pytest.mark.parametrize("bad", ["2024-02-30", "Total", "17"])
def test_a_bad_time_is_reported_with_its_line(read_text, bad):
    with pytest.raises(InputError, match=f"line 3, column 'host': '{bad}' is not a time"):
        read_text(times("2024-02-28", bad, "2024-02-29"))


def test_epoch_numbers_are_times_only_in_the_time_column(read_text):
    text = times("1706708700", "1706708700000")
    assert read_text(text)[0] == [("1706708700", 1), ("1706708700000", 1)]
    assert read_text(text, time="host")[0] == [("2024-01-31T13:45:00", 1)] * 2


def test_spreadsheet_day_numbers_are_not_read_as_1970(read_text):
    with pytest.raises(InputError, match="day numbers"):
        read_text(times("45322.5", "45323"), time="host")
    rows, result = read_text("day,value\n45322,1\n", labels=("day",))
    assert rows == [("45322", 1)]
    assert "day numbers" in result.notes[0]


def test_a_date_without_its_time_is_a_bad_row(read_text):
    text = "date,time,value\n2024-01-31,13:45,1\n2024-01-31,,1\n"
    with pytest.raises(InputError, match=r"line 3, column 'date\+time'"):
        read_text(text, labels=("date+time",))
