from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark.errors import InputError
from mach_spark.readers.times.durations import parse_duration
from mach_spark.readers.times.evidence import TimeEvidence, read_whole_column
from mach_spark.readers.times.parsing import looks_like_times, time_complaint
from mach_spark.readers.times.rules import DATE_ORDERS, TimeRules


def read(values, order=None, kind=None, **rules):
    array = values if isinstance(values, pa.Array) else pa.array(values, kind)
    rules = TimeRules((order,) if order else DATE_ORDERS, **rules)
    parsed = read_whole_column(array, rules, "column 't'")
    if not parsed.valid.all():
        value = array.slice(parsed.valid.argmin(), 1)
        shown = value.cast(pa.string())[0]
        raise InputError(f"'{shown}' in column 't' {time_complaint(value, rules)[0]}")
    return parsed.nanoseconds.tolist()


def ns(iso):
    return int(np.datetime64(iso, "ns").astype(np.int64))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("5min", 300), ("500ms", 0.5), (" 5 Minutes", 300), ("1h30m", 5400), ("1.5d", 129600),
     ("1w", 604800), ("hour", 3600)],
)  # fmt: skip
def test_durations(text, seconds):
    assert parse_duration(text) == seconds * 10**9


@pytest.mark.parametrize("text", ["", "5", "0s", "-5min", "1M", "1 month", "5min!", "999999w"])
def test_what_is_no_duration(text):
    with pytest.raises(InputError, match="duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31T13:45:00", " 2024-01-31 13:45 ", "2024-01-31T13:45:00Z", "2024/1/31 13:45",
        "2024-01-31 15:15:00+01:30", "2024-01-31 08:45:00 -0500", "2024-01-31 14:45:00 CET",
        "2024-01-31 13:45:00,000 UTC", "31.01.2024 13:45", "1/31/2024 1:45 PM",
        "1/31/24, 1:45:00\u202fp.m.", "31 Jan 2024 13:45", "31-JAN-24 01.45.00 PM",
        "January 31st, 2024 at 1:45pm", "Wed, 31 Jan 2024 13:45:00 GMT", "31. Januar 2024 13:45",
        "31/Jan/2024:14:45:00 +0100", "Wed Jan 31 13:45:00 UTC 2024", "Wed Jan 31 13:45:00 2024",
        "20240131T134500Z", "2024年1月31日 13:45", "1706708700", "1706708700000",
        "1706708700.0", "1.7067087e9", "1706708700000000000", "20240131134500",
        "Jan 31, 2024 @ 13:45:00.000", "2024-01-31 13:45:00 +0000 UTC", "31JAN24:13:45:00",
        "2024-01-31 19:15:00.000 +0530 IST m=+0.002", "2024-01-31 16:45:00 +0300 +03",
        "2024-01-31T14:45+01:00[Europe/Berlin]", "2024-01-31T13:45:00Z[UTC]",
        "Jan 31, 2024, 1:45:00 PM", "Wed Jan 31 14:45:00 CET 2024",
        "Wed Jan 31 2024 14:45:00 GMT+0100 (Central European Standard Time)",
    ],
)  # fmt: skip
def test_spellings(text):
    assert read([text]) == [ns("2024-01-31T13:45")]


@settings(max_examples=60)
@given(
    st.lists(st.datetimes(datetime(1700, 1, 1), datetime(2250, 1, 1)), min_size=1, max_size=5),
    st.integers(-720, 840),
    st.sampled_from(
        [
            ("%Y-%m-%dT%H:%M:%S.%f%z", None),
            ("%d.%m.%Y %H:%M:%S,%f %z", "dmy"),
            ("%m/%d/%Y %I:%M:%S.%f %p %z", "mdy"),
            ("%a, %d %B %Y %H:%M:%S.%f%z", None),
        ]
    ),
)
def test_what_strftime_writes_is_read_back(times, minutes_east, spelling):
    zone = timezone(timedelta(minutes=minutes_east))
    text = [time.replace(tzinfo=UTC).astimezone(zone).strftime(spelling[0]) for time in times]
    assert read(text, spelling[1]) == [ns(time) for time in times]


@pytest.mark.parametrize(
    "text",
    ["2023-02-29", "31/04/2024", "2024-01-31 25:00", "2024-01-31 13:00 PM", "9999-12-31", "",
     "2024-01-31 10:00 IST", "soon", "99999999999", "1e400"],
)  # fmt: skip
def test_what_is_no_time_is_named(text):
    with pytest.raises(InputError, match=f"'{text}' in column 't'"):
        read(["2024-01-01", text])


@pytest.mark.parametrize(
    "text",
    ["Mar 14 10:00:07", "Mar  4 10:00", "14 Mar 10:00:07.123", "Thu Mar 14 10:00:07 UTC",
     "14-Mar 10:00:07", "14.03. 10:00:07", "März 14 10:00:07 +0100", "03/14 10:00:07"],
)  # fmt: skip
def test_an_hour_is_never_taken_for_a_missing_year(text):
    with pytest.raises(InputError, match="its year is missing"):
        read([text])


def test_a_format_and_a_unit():
    assert read(["031 2024 13h45"], format="%j %Y %Hh%M") == [ns("2024-01-31T13:45")]
    assert read([202401], format="%Y%m") == [ns("2024-01-01")]
    assert read([20240131], unit="ms", packed=False) == [20240131 * 10**6]
    with pytest.raises(InputError, match="not a time in the `time_format`"):
        read(["30.02.2024"], format="%d.%m.%Y")
    with pytest.raises(InputError, match="no format for strptime"):
        read(["2024"], format="%Y %Q")


def test_a_zone_is_for_the_times_that_state_none():
    written = [
        "2024-07-01 14:00",
        "2024-07-01T12:00Z",
        "1719835200",
        "1 Jul 2024 13:00 +01",
        "2024070114",
    ]
    assert read(written[:4], zone="Europe/Berlin") == [ns("2024-07-01T12")] * 4
    assert read(written[4:], zone="Europe/Berlin") == [ns("2024-07-01T12")]
    assert read(["2018-11-04"], zone="America/Sao_Paulo") == [ns("2018-11-04T03")]
    with pytest.raises(InputError, match="that clocks skip"):
        read(["2024-03-31 02:30"], zone="Europe/Berlin")


def test_one_mistyped_date_does_not_settle_the_order():
    with pytest.raises(InputError, match="only 02/15/2024 shows the order"):
        settle(["01/02/2024", "02/02/2024", "03/02/2024", "02/15/2024"])
    assert settle(["02/11/2024", "02/12/2024", "02/13/2024"]) == "mdy"


def test_numbers_that_no_one_unit_fits():
    with pytest.raises(InputError, match="no one unit of time fits"):
        read([step * 300 * 10**9 for step in range(12)])


def test_arrow_types():
    noon, expected = datetime(2024, 1, 31, 12, tzinfo=UTC), [ns("2024-01-31T12")]
    for kind in (pa.timestamp("s"), pa.timestamp("us", "Asia/Tokyo"), pa.timestamp("ns")):
        assert read([noon], kind=kind) == expected
    for kind in (pa.date32(), pa.date64()):
        assert read([noon.date()], kind=kind) == [ns("2024-01-31")]
    for kind in (pa.int32(), pa.uint64(), pa.float64(), pa.decimal128(12, 1)):
        assert read([int(noon.timestamp())], kind=kind) == expected
    assert read(["2024-01-31 12:00"], kind=pa.large_string()) == expected
    assert read(pa.array(["junk", "2024-01-31 12:00"]).dictionary_encode()[1:]) == expected
    assert read([1706702400.1]) == [expected[0] + 10**8]
    assert read([20240131, 20240201]) == [ns("2024-01-31"), ns("2024-02-01")]


@pytest.mark.parametrize("value", [date(9999, 12, 31), datetime(9999, 12, 31)])
def test_a_time_beyond_nanoseconds_is_named(value):
    with pytest.raises(InputError, match=r"9999-12-31.* in column 't'"):
        read([value])


def settle(*batches, given=None):
    rules = TimeRules((given,) if given else DATE_ORDERS)
    evidence = sum((TimeEvidence.of(pa.array(own), rules) for own in batches), TimeEvidence())
    order, *others = evidence.settle(rules, {}, "column 't'").rules.orders
    return None if others else order


def test_one_batch_settles_the_order_for_all():
    assert settle(["01/02/2024"], ["2024-01-01"], ["13/02/2024", "junk"]) == "dmy"
    assert settle(["01/02/2024"], ["2/13/2024"]) == "mdy"
    assert settle(["2024-01-02", "3 Feb 2024", "03/03/2024"]) is None
    assert settle(["01/02/2024"], given="mdy") == "mdy"
    assert read(["24/01/31"], "ymd") == read(["31/01/24"], "dmy") == [ns("2024-01-31")]


@pytest.mark.parametrize("dates", [["01/02/2024"], ["13/01/2024", "01/13/2024"], ["24/01/31"]])
def test_an_unsettled_order_names_the_option(dates):
    with pytest.raises(InputError, match='date_order="dmy" or "mdy"'):
        settle(dates)
    with pytest.raises(InputError, match='date_order="dmy" or "mdy"'):
        read(dates)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["2024-01-31", "2024-02-01", "oops", ""], True),
        (["01/02/2024"], True),
        (["2024-01-31 10:00 IST"], True),
        (["1706708700", "20240131"], False),
        (["1.2.10", "1.3.11"], False),
        (["10.0.0.1", "may", "2024-01-31"], False),
        ([""], False),
    ],
)
def test_looks_like_times(values, expected):
    assert looks_like_times(pa.array(values)) is expected
