"""FROSTT, ParTI and Tensor Toolbox files."""

import gzip

import numpy as np
import pytest
import pyttb
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark.errors import InputError
from tests.support import real_data


@pytest.fixture(scope="session")
def read(read_text):
    return lambda *contents, **options: read_text(*contents, labels=(), **options)


def from_zero(rows, result):
    return {tuple(np.subtract(row[:-1], result.index_base)): row[-1] for row in rows}


@settings(max_examples=50)
@given(
    st.integers(2, 5).flatmap(
        lambda order: st.lists(
            st.tuples(*[st.integers(1, 2**40)] * order, st.floats(-1e300, 1e300)), min_size=1
        )
    ),
    st.sampled_from([" ", "\t", "   "]),
    st.sampled_from(["frostt", "parti", "sptensor"]),
)
def test_sparse_files_are_read_back(read, entries, space, form):
    shape = tuple(max(column) for column in list(zip(*entries, strict=True))[:-1])
    header = {
        "frostt": [["# a comment"]],
        "parti": [[len(shape)], shape],
        "sptensor": [["sptensor"], [len(shape)], shape, [len(entries)]],
    }[form]
    text = "".join(space.join(map(str, line)) + " \n" for line in [*header, *entries, ["# end"]])
    rows, result = read(gzip.compress(text.encode()))
    assert rows == entries
    assert result.index_base == (1,) * len(shape)
    assert result.shape == (None if form == "frostt" else shape)


@pytest.mark.parametrize("base", [None, 0])
def test_a_dense_file_has_the_order_that_pyttb_writes(read, tmp_path, small_chunks, base):
    array = np.random.default_rng(0).normal(size=(2, 3, 4))
    pyttb.export_data(pyttb.tensor(array), str(tmp_path / "x.tns"))
    cells = from_zero(*read((tmp_path / "x.tns").read_text(), index_base=base))
    assert cells == dict(np.ndenumerate(array))


@pytest.mark.parametrize(
    ("one_based", "other", "base"),
    [
        ("splatt/small4.tns", "splatt/small4_zeroidx.tns", (1, 1, 1, 0)),
        ("pyttb/sptensor.tns", "pyttb/sptensor_0_based.tns", (0, 0, 0)),
    ],
)
def test_the_base_is_found_mode_by_mode(read, one_based, other, base):
    rows, result = read(real_data(f"formats/{other}").read_bytes())
    assert result.index_base == base
    assert "count from" in result.notes[0]
    expected = from_zero(*read(real_data(f"formats/{one_based}").read_bytes()))
    assert from_zero(rows, result) == expected


def test_the_base_is_found_over_all_files(read):
    assert read("1 1 1 5\n", "1 0 1 5\n")[1].index_base == (1, 0, 1)
    assert read("1 1 1 5\n", index_base=0)[1].index_base == (0, 0, 0)
    with pytest.raises(InputError, match=r"b\.csv has 2 modes, but a\.csv has 3"):
        read("1 1 1 5\n", "1 1 5\n")


@pytest.mark.parametrize(("name", "message"), [("ktensor", "CP model"), ("invalid_dims", "matrix")])
def test_models_and_matrices_are_refused(read, name, message):
    with pytest.raises(InputError, match=message):
        read(real_data(f"formats/pyttb/{name}.tns").read_bytes())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 1 1 1\n# note\n1 x 1 1\n", {}, "line 3, column 'i2'"),
        ("1 1 1 1\n1 -1 1 1\n", {}, "line 2, column 'i2': '-1' is below 0"),
        ("1 1 1 1\n1 0 1 1\n", {"index_base": 1}, "line 2, column 'i2': '0' is below 1"),
        ("1 1 1 1\n1 1 1 1\n1 1 1\n", {}, "line 3: column 'value' is missing"),
        ("2\n2 2\n1 3 1\n", {}, "line 3, column 'i2': '3' is outside"),
        ("2\n2 2\n1 0 1\n1 2 1\n", {}, "line 4, column 'i2': index 2 is outside"),
        ("sptensor\n3\n2 2\n1\n", {}, "line 3: expected the sizes of 3 modes"),
        ("sptensor\n2\n2 2\n2\n1 1 1\n", {}, "1 entries, but its header declares 2"),
        ("tensor\n2\n1 2\n1 1\n2\n", {"bad_rows": "skip"}, "header declares 2"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", {}, "Matrix Market"),
    ],
)
def test_a_broken_file_is_explained(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
