"""Workbooks as people keep them."""

import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError
from tests.cells import assert_same, pivot
from tests.readers.rows import LONG, MODES, readings


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, rows in sheets.items():
            rows.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name]["A1"] = "Load, in March"
    return path


def test_a_title_and_another_sheet(tmp_path, prepared):
    path = workbook(tmp_path / "t.xlsx", Notes=pd.DataFrame({"by": ["ops"]}), Load=readings())
    cells, stored = prepared(path, **LONG)
    assert_same(cells, pivot(readings(), MODES, "cpu"))
    assert "the sheet 'Load'" in stored.notes[0]


def test_two_sheets_that_could_be_the_table(tmp_path, prepared):
    path = workbook(tmp_path / "t.xlsx", March=readings(), Copy=readings())
    with pytest.raises(InputError, match="'March', 'Copy', of which several"):
        prepared(path, **LONG)


def test_merged_labels_numbered_hosts_and_midnight(tmp_path, prepared):
    rows = readings().assign(host=lambda own: own.host.str[-1].astype(int))
    rows["time"] -= pd.Timedelta("10h")
    rows.set_index(MODES).sort_index().to_excel(tmp_path / "t.xlsx", merge_cells=True)
    assert_same(prepared(tmp_path / "t.xlsx", **LONG)[0], pivot(rows, MODES, "cpu"))


def test_text_cells_do_not_change_how_numbers_are_read(tmp_path, prepared):
    rows = pd.DataFrame({"host": "a", "port": [1, 2, 3], "value": [1.234, "2,5", "3,5"]})
    path = workbook(tmp_path / "t.xlsx", Load=rows)
    with pytest.raises(InputError, match=r"t\.xlsx, line 5, column 'value'"):
        prepared(path, modes="host,port")
    assert sorted(prepared(path, modes="host,port", decimal=",")[0]) == [1.234, 2.5, 3.5]


def test_a_model_of_a_workbook_reads_any_csv(tmp_path):
    model = mach_spark.decompose(
        workbook(tmp_path / "t.xlsx", Load=readings()), [3, 3], **LONG, p=1
    )
    readings().to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    assert mach_spark.evaluate(model, tmp_path / "t.csv").accuracy == pytest.approx(1)
