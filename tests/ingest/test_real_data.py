"""Each public data set gives the tensor that pandas makes of it."""

import numpy as np
import pandas as pd
import pytest

from tests.cells import assert_same, pivot, z_scores
from tests.support import real_data

SENSORS = ["temperature", "humidity", "light", "voltage"]
MOTE_COLUMNS = ["date", "time", "epoch", "moteid", *SENSORS]


def nyc_taxi():
    path = real_data("nyc_taxi/nyc_taxi.parquet")
    return path, {}, pivot(pd.read_parquet(path), ["i1", "i2", "i3"])


def intel_lab():
    path, modes = real_data("intel_lab/intel_lab.parquet"), ["moteid", "metric", "timestamp"]
    frame = pd.read_parquet(path)
    frame["timestamp"] = frame["timestamp"].dt.floor("2min")
    options = {"modes": modes, "metrics": SENSORS, "time_bucket": "2min", "standardize": "metric"}
    return path, options, z_scores(pivot(frame, modes, how="mean", metrics=SENSORS), "metric")


def mote_28():
    path, modes = real_data("intel_lab/mote_28.txt"), ["moteid", "metric", "date+time"]
    frame = pd.read_csv(path, sep=" ", names=MOTE_COLUMNS)
    times = pd.to_datetime(frame["date"] + " " + frame["time"], format="ISO8601")
    frame["date+time"] = times.dt.floor("2min")
    options = {"modes": modes, "metrics": SENSORS, "time_bucket": "2min", "columns": MOTE_COLUMNS}
    return path, options, pivot(frame, modes, how="mean", metrics=SENSORS)


def mote_locations():
    path, columns = real_data("intel_lab/mote_locs.txt"), ["mote", "x", "y"]
    options = {"modes": ["mote", "metric"], "metrics": ["x", "y"]}
    frame = pd.read_csv(path, sep=" ", names=columns)
    return path, options | {"columns": columns}, pivot(frame, **options)


def abilene():
    path = real_data("abilene/abilene.parquet")
    options = {"modes": ["source", "destination", "timestamp"], "value": "traffic"}
    return path, options, pivot(pd.read_parquet(path), **options)


def asd():
    path, metrics = real_data("asd/asd.parquet"), [f"m{n:02}" for n in range(1, 20)]
    options = {"modes": ["machine", "metric", "step"], "metrics": metrics}
    return path, options, pivot(pd.read_parquet(path), how="mean", **options)


def nyc_flights():
    path, modes = real_data("nyc_flights/nyc_flights.tns"), ["i1", "i2", "i3", "i4"]
    return path, {}, pivot(pd.read_csv(path, sep=" ", names=[*modes, "value"]), modes)


SETS = [nyc_taxi, intel_lab, mote_28, mote_locations, abilene, asd, nyc_flights]


@pytest.fixture(scope="module", params=SETS, ids=lambda case: case.__name__)
def case(request):
    return request.param()


def test_a_data_set_equals_its_pandas_pivot(prepared, engine, case):
    path, options, expected = case
    cells, stored = prepared(path, engine=engine, **options)
    assert stored.engine == engine
    assert_same(cells, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "header_lines", "shape"),
    [
        ("splatt/small.tns", 0, (2, 3, 2)),
        ("splatt/small4.tns", 0, (2, 2, 3, 3)),
        ("splatt/small4_zeroidx.tns", 0, (2, 2, 3, 3)),
        ("parti/3d_7.tns", 2, (4, 4, 3)),
        ("parti/3d_dense.tns", 2, (4, 4, 3)),
        ("parti/4d_3_16.tns", 0, (3, 3, 3, 3)),
        ("pyttb/sptensor.tns", 4, (5, 4, 3)),
        ("pyttb/sptensor_0_based.tns", 4, (5, 4, 3)),
    ],
)
def test_sparse_files_of_other_tools(prepared, engine, name, header_lines, shape):
    path, modes = real_data(f"formats/{name}"), [f"i{n + 1}" for n in range(len(shape))]
    frame = pd.DataFrame(np.loadtxt(path, skiprows=header_lines), columns=[*modes, "value"])
    cells, stored = prepared(path, engine=engine)
    assert stored.shape == shape
    assert "indices were taken to count from" in stored.notes[0]
    assert_same(cells, pivot(frame.astype(dict.fromkeys(modes, int)), modes))


def test_a_dense_file_of_tensor_toolbox(prepared, engine):
    path = real_data("formats/pyttb/tensor.tns")
    cells, _ = prepared(path, engine=engine)
    expected = np.loadtxt(path, skiprows=3).reshape(3, 3, 3, order="F")
    np.testing.assert_array_equal(cells.sort_index(), expected.ravel())
