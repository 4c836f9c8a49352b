"""MATLAB files, Zarr arrays, xarray's labelled arrays, and objects with __array__."""

from collections import Counter
from contextlib import ExitStack

import h5py
import numcodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy.io.matlab import MatlabObject

import mach_spark
from mach_spark import InputError
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.readers.base import ReadJob
from mach_spark.readers.grids import location_store
from mach_spark.readers.numpy_array import chunk_boxes, cut_box
from mach_spark.readers.registry import open_input
from mach_spark.runtime import start_runtime
from tests.cells import assert_same, pivot
from tests.readers.rows import MODES, as_dataset, readings

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

X = np.arange(1.0, 61).reshape(3, 4, 5)
SPARSE = np.where(X % 7 == 0, X, 0)
SIZE = np.array([X.shape], float)
SPTENSOR = {"subs": np.argwhere(SPARSE) + 1.0, "vals": SPARSE[SPARSE > 0][:, None], "size": SIZE}


@pytest.fixture
def dense(prepared):
    def run(data, **options):
        cells, stored = prepared(data, **options)
        array = np.zeros(stored.shape)
        array[tuple(np.array(cells.index.tolist()).T)] = cells
        return array

    return run


@pytest.fixture
def small_reads(monkeypatch):
    for module in ("numpy_array", "grids.table"):
        monkeypatch.setattr(f"mach_spark.readers.{module}.read_entries", lambda engine: 7)


def save_classic(path, variables):
    def converted(value):
        if not isinstance(value, dict) or "size" not in value:
            return value
        fields = np.array([[tuple(value.values())]], [(name, object) for name in value])
        return MatlabObject(fields, "sptensor" if "subs" in value else "tensor")

    scipy.io.savemat(path, {n: converted(v) for n, v in variables.items()}, do_compression=True)


def save_hdf5(path, variables):
    """In the layout of MATLAB's -v7.3: a header, and HDF5 with the modes reversed."""

    def write(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            elif scipy.sparse.issparse(value):
                node = group.create_group(name)
                node.update(data=value.data, ir=value.indices, jc=value.indptr)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                text = isinstance(value, str)
                group[name] = np.full((9, 9), 97, np.uint16) if text else np.atleast_2d(value).T
                group[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[save_classic, save_hdf5])
def mat(request, tmp_path):
    def save(**variables):
        request.param(tmp_path / "t.mat", variables)
        return tmp_path / "t.mat"

    return save


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"X": X, "loadings": X[0], "n": 3.0, "title": "text"}, X),
        ({"X": {"data": X, "size": SIZE}}, X),
        ({"results": {"X": X, "labels": "text"}}, X),
        ({"X": SPTENSOR}, SPARSE),
        (SPTENSOR, SPARSE),
        ({"A": scipy.sparse.csc_array(SPARSE[0])}, SPARSE[0]),
    ],
)
def test_matlab(mat, dense, small_reads, variables, expected):
    np.testing.assert_array_equal(dense(mat(**variables)), expected)


def test_the_choice_of_a_variable_is_stated_or_asked_for(mat, prepared, dense):
    assert "the variable X" in prepared(mat(X=X, A=X[0]))[1].notes[0]
    path = mat(X=X, Y=-X, S=SPTENSOR)
    with pytest.raises(InputError, match=r"X \(3 x 4 x 5\), Y \(3 x 4 x 5\).*`value`"):
        dense(path)
    np.testing.assert_array_equal(dense(path, value="Y"), -X)
    np.testing.assert_array_equal(dense(path, value="S"), SPARSE)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"v": np.arange(5.0), "title": "text"}, "no array of numbers"),
        ({"X": X * 1j}, "not real numbers"),
        ({"X": SPTENSOR | {"subs": SPTENSOR["subs"] - 1}}, "count from 1"),
        ({"X": SPTENSOR | {"size": SIZE - 1}}, "outside"),
        ({"X": SPTENSOR | {"vals": SPTENSOR["vals"][1:]}}, "don't fit"),
    ],
)
def test_unusable_matlab_files(mat, dense, variables, message):
    with pytest.raises(InputError, match=message):
        dense(mat(**variables))


@pytest.mark.parametrize("kept", [0.3, 0.6, 0.99])
def test_a_truncated_matlab_file(mat, dense, kept):
    content = (path := mat(A=X[0], X=X)).read_bytes()
    path.write_bytes(content[: int(len(content) * kept)])
    with pytest.raises(InputError, match="truncated"):
        dense(path)


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (2, 4, 4)}])
def test_a_bare_zarr_array(tmp_path, dense, small_reads, layout):
    zarr.create_array(tmp_path / "x", data=SPARSE, chunks=(2, 2, 2), **layout)
    np.testing.assert_array_equal(dense(tmp_path / "x"), SPARSE)


@pytest.mark.spark
def test_executors_read_arrays(spark, tmp_path, dense):
    zarr.create_array(tmp_path / "x", data=X, chunks=(2, 2, 2))
    save_hdf5(tmp_path / "x.mat", {"X": X})
    for name in ("x", "x.mat"):
        np.testing.assert_array_equal(dense(tmp_path / name, engine="spark"), X)


@pytest.mark.parametrize(
    ("version", "codec"),
    [(3, None), (3, zarr.codecs.BloscCodec()), (3, zarr.codecs.GzipCodec()), (2, numcodecs.LZ4())],
)
def test_a_truncated_chunk(tmp_path, dense, version, codec):
    zarr.create_array(tmp_path, data=X, compressors=codec, zarr_format=version)
    np.testing.assert_array_equal(dense(tmp_path), X)
    chunk = tmp_path / ("c/0/0/0" if version == 3 else "0.0.0")
    chunk.write_bytes(chunk.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        dense(tmp_path)


def test_a_zarr_group_without_dimensions(tmp_path, dense):
    zarr.open_group(tmp_path, mode="w").create_array("load", data=X)
    with pytest.raises(InputError, match=r"one of its members \(load\)"):
        dense(tmp_path)
    np.testing.assert_array_equal(dense(tmp_path / "load"), X)


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 5)), min_size=1, max_size=3), st.data())
def test_boxes_tile_an_array_and_split_no_chunk(modes, data):
    (shape, chunks), most = zip(*modes, strict=True), data.draw(st.integers(1, 200))
    seen = np.zeros(shape, int)
    for box in chunk_boxes(shape, chunks, most):
        cut_box(seen, box)[...] += 1
        assert cut_box(seen, box).size <= max(most, np.prod(chunks))
        assert all(start % step == 0 for (start, _), step in zip(box, chunks, strict=True))
    assert (seen == 1).all()


def test_objects_with_an_array(tmp_path, dense, small_reads):
    class Wrapped:
        def __array__(self, dtype=None, copy=None):
            return X

    class Sliced:
        shape, dtype, chunks = X.shape, X.dtype, ((2, 1), (4,), (3, 2))
        __getitem__ = X.__getitem__

        def __array__(self, dtype=None, copy=None):
            raise AssertionError("loaded whole")

    with h5py.File(tmp_path / "x.h5", "w") as file:
        for data in (Wrapped(), Sliced(), file.create_dataset("x", data=X)):
            np.testing.assert_array_equal(dense(data), X)


def test_dimensions_are_the_modes_and_variables_the_metrics(prepared):
    data = as_dataset(readings()).assign(cores=("host", [4, 8, 8])).isel(time=slice(None, None, -1))
    data["mem"] = data["mem"].transpose()
    wide = pivot(readings(), ["host", "metric", "time"], metrics=["cpu", "mem"])
    assert_same(prepared(data)[0], wide)
    assert_same(prepared(data, modes="host,metric,time", metrics="c?u,mem")[0], wide)
    stacked = data[["cpu", "mem"]].to_dataarray("metric")
    assert_same(prepared(stacked, modes="host,metric,time", metrics="cpu,mem")[0], wide)
    assert_same(prepared(data["cpu"])[0], pivot(readings(), MODES, "cpu"))
    assert_same(prepared(data, value="mem")[0], pivot(readings(), MODES[::-1], "mem"))
    with pytest.raises(InputError, match=r"'cores' .* does not vary with time"):
        prepared(data, modes="host,metric,time", metrics="cpu,cores")


def test_another_coordinate_as_a_mode(prepared):
    racks = {"web-1": "r1", "web-2": "r1", "web-3": "r2"}
    data = as_dataset(readings()).cpu.assign_coords(rack=("host", list(racks.values())))
    rows = readings().assign(rack=lambda own: own.host.map(racks))
    assert_same(prepared(data, modes="time,rack")[0], pivot(rows, ["time", "rack"], "cpu"))


def test_an_array_without_a_name_or_coordinates():
    model = mach_spark.decompose(data := xr.DataArray(X, dims=["a", "b", "c"]), [2, 2, 2], p=1)
    np.testing.assert_allclose(model.reconstruct(), X)
    assert model.layout.names == ("a", "b", "c")
    assert mach_spark.evaluate(model, data).accuracy == pytest.approx(1)


@pytest.mark.parametrize("path", ["t.nc", "t.zarr", "t.zarr/cpu"])
def test_packed_values_and_fill_values(tmp_path, prepared, path):
    data = as_dataset(rows := readings().assign(cpu=lambda own: own.cpu.round().where(own.cpu > 9)))
    packing = {"cpu": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 7.0, "_FillValue": -99}}
    data[["cpu"]].to_netcdf(tmp_path / "t.nc", engine="h5netcdf", encoding=packing)
    data[["cpu"]].to_zarr(tmp_path / "t.zarr", encoding=packing)
    assert rows.cpu.isna().any()
    assert_same(prepared(tmp_path / path)[0], pivot(rows, MODES, "cpu"))


def test_unwritten_cells_and_a_calendar_of_360_days(tmp_path, prepared):
    days = xr.date_range("2024-02-29", periods=2, calendar="360_day")
    values = np.array([[1, 9.969209968386869e36]], np.float32)
    data = xr.Dataset({"heat": (("site", "time"), values.repeat(2, 0))}, {"time": days})
    data.to_netcdf(tmp_path / "t.nc", engine="scipy", encoding={"heat": {"_FillValue": None}})
    cells, stored = prepared(tmp_path / "t.nc")
    assert (stored.shape, stored.absent, cells.tolist()) == ((2, 2), 2, [1, 1])


def heat(values, **attrs):
    return xr.Dataset({"heat": (("site", "time"), values, attrs)}, {"site": ["a", "b"]})


@pytest.mark.parametrize("backend", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("dtype", "odd", "attrs"),
    [
        ("f4", -999, {"valid_range": [1.0, 4.0]}),
        ("f8", 5, {"valid_max": 4}),
        ("i2", 0, {"valid_min": 1}),
        ("i2", -32767, {}),
        ("i4", -2147483647, {}),
        ("i2", -32767, {"scale_factor": 0.1}),
        ("i2", 5, {"scale_factor": 10.0, "valid_range": np.array([1, 4], "i2")}),
        ("i2", 5, {"scale_factor": 0.1, "valid_range": np.array([0.1, 0.4], "f4")}),
    ],
)
def test_invalid_and_unwritten_cells_are_absent(tmp_path, prepared, backend, dtype, odd, attrs):
    heat(np.array([[1, odd], [3, 4]], dtype), **attrs).to_netcdf(tmp_path / "t.nc", engine=backend)
    cells, stored = prepared(tmp_path / "t.nc")
    assert sorted(cells / attrs.get("scale_factor", 1)) == pytest.approx([1, 3, 4])
    assert stored.absent == 1


def test_files_of_the_same_cells_and_of_other_units(tmp_path, prepared):
    heat(np.ones((2, 3)), units="K").to_netcdf(tmp_path / "1.nc")
    heat(np.ones((2, 2)), units="degC").to_netcdf(tmp_path / "2.nc")
    with pytest.raises(InputError, match=r"1\.nc and .*2\.nc hold the same cells"):
        prepared(tmp_path)
    assert prepared(tmp_path, duplicates="sum")[0].max() == 2
    cells, stored = prepared(tmp_path, modes="site,file,time")
    assert cells.tolist() == [1] * 10
    assert "'heat' has different units" in stored.notes[0]


def test_a_variable_that_only_a_later_file_has_is_not_dropped(tmp_path, prepared):
    first = heat(np.ones((2, 3)))
    first.to_netcdf(tmp_path / "1.nc")
    first.assign(heat2=first.heat).assign_coords(time=[3, 4, 5]).to_netcdf(tmp_path / "2.nc")
    with pytest.raises(InputError, match=r"2\.nc has heat2, which .*1\.nc lacks"):
        prepared(tmp_path)
    with pytest.raises(InputError, match="matches heat2, which only some files"):
        prepared(tmp_path, modes="site,metric,time", metrics="heat*")
    assert prepared(tmp_path, value="heat")[1].shape == (2, 6)


def test_a_scan_reads_each_chunk_once_and_keeps_none(tmp_path, monkeypatch):
    as_dataset(readings()).to_zarr(tmp_path / "t", encoding={"cpu": {"chunks": (2, 5)}})
    fetched, read = [], location_store._read
    monkeypatch.setattr(location_store, "_read", lambda f, p: fetched.append(str(f)) or read(f, p))
    with start_runtime(RunOptions(engine="local")) as runtime, ExitStack() as cleanup:
        table = open_input(tmp_path / "t", ReadJob(runtime, TableOptions(), cleanup)).table
        labels, values = table.read(MODES, 7), table.read([*MODES, "cpu"], 7)
        for batches, times in ((labels, 0), (values, 1), (values, 2)):
            sizes = [batch.rows for batch in batches.collect()]
            assert (sum(sizes), max(sizes) <= 7) == (36, True)
            counts = Counter(path for path in fetched if "/cpu/c/" in path)
            assert list(counts.values()) == [times] * 6 * bool(times)


def test_a_stacked_dimension(prepared):
    cells, _ = prepared(xr.DataArray(X, dims=["a", "b", "c"]).stack(pair=["b", "c"]))
    assert cells[2, "(3, 1)"] == X[2, 3, 1]
