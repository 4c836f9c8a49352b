"""Complete, sorted tables of indices, read as large ones are and as small ones are."""

from unittest import mock

import numpy as np
import pyarrow as pa
import pytest

from mach_spark import InputError
from mach_spark.readers.parquet import by_column
from tests import reference as ref

X = ref.planted((7, 6, 50), (2, 2, 2), noise=0.1)


@pytest.fixture(params=["large", "small"])
def read(request, prepared, tmp_path_factory, monkeypatch):
    large = request.param == "large"
    monkeypatch.setattr("mach_spark.readers.parquet.table.MANY_ROWS", 0 if large else X.size + 1)

    def run(rows, **options):
        folder = tmp_path_factory.mktemp("grid") / "x"
        ref.write(pa.Table.from_pandas(rows), folder, files=3, row_group=333)
        with mock.patch.object(by_column, "cycles_of", wraps=by_column.cycles_of) as used:
            cells, summary = prepared(folder, engine="local", **options)
        assert used.called == (large and "value" not in options)
        return cells.sort_index(), summary

    return run


@pytest.fixture
def rows():
    return ref.entries(X).to_pandas()


@pytest.mark.parametrize("order", [["i1", "i2", "i3"], ["i3", "i1", "i2"]])
@pytest.mark.parametrize("absent", [0.0, 0.1, 0.95])
def test_values_and_gaps_stay_in_their_cells(read, rows, order, absent):
    rows["value"] = rows["value"].mask(np.random.default_rng(0).random(len(rows)) < absent)
    cells, summary = read(
        rows.assign(**{n: rows[n] + 1 for n in order}).sort_values(order), index_base=1
    )
    np.testing.assert_array_equal(cells, rows["value"].dropna())
    assert (summary.shape, summary.absent) == (X.shape, rows["value"].isna().sum())


def test_an_infinite_value_is_named_or_skipped(read, rows):
    rows.loc[400, "value"] = np.inf
    with pytest.raises(InputError, match="row 401, column 'value': inf is an infinite"):
        read(rows)
    assert read(rows, bad_rows="skip")[1].skipped == 1


def test_indices_outside_the_shape_are_skipped(read, rows):
    cells, summary = read(rows, shape=(7, 6, 40), bad_rows="skip")
    np.testing.assert_array_equal(cells, X[:, :, :40].ravel())
    assert summary.skipped == 7 * 6 * 10


def test_an_index_can_be_the_value(read, rows):
    np.testing.assert_array_equal(read(rows, value="i2")[0], rows["i2"])
