"""Tables that were typed by hand or went through a spreadsheet, from the file to the summary."""

import pytest

from mach_spark import InputError
from tests import processes

TEXT = "host,port,value\nweb-1,80,1\nweb-1,443,2\ndb,80,3\n"


@pytest.mark.parametrize("typed", ["web-1.", "WEB-1", "**web-1**", "\uff57\uff45\uff42-1"])
def test_labels_that_look_alike_stay_apart_with_a_note(prepared, tmp_path, typed):
    (path := tmp_path / "t.csv").write_bytes(TEXT.replace("web-1", typed, 1).encode())
    cells, stored = prepared(path, modes="host,port")
    assert cells.to_dict() == {(typed, 80): 1, ("web-1", 443): 2, ("db", 80): 3}
    (note,) = stored.notes
    assert all(part in note for part in ("column 'host'", "look alike", repr(typed), "'web-1'"))


def test_labels_that_differ_get_no_note(prepared, tmp_path):
    (path := tmp_path / "t.csv").write_text(f"{TEXT}007,80,1\n7,80,1\n-7,80,1\nweb1,80,1\n")
    assert not prepared(path, modes="host,port")[1].notes


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Total,,6", "'port': the field is empty"),
        (",,ms", "'host': the field is empty"),
        ("db,443,#DIV/0!", "'value': '#DIV/0!' is not a finite number"),
        ("db,443,about 4", "'value': 'about 4' is not a finite number"),
        ("db,443,\uff14", "'value': '\uff14' is not a finite number"),
    ],
)
def test_a_row_that_is_no_data_is_named_or_counted(prepared, tmp_path, row, message):
    (path := tmp_path / "t.csv").write_bytes(f"{TEXT}{row}\n".encode())
    with pytest.raises(InputError, match=f"t.csv, line 5, column {message}"):
        prepared(path, modes="host,port")
    cells, stored = prepared(path, modes="host,port", bad_rows="skip")
    assert (cells.sum(), stored.shape, stored.skipped) == (6, (2, 2), 1)


def test_a_terminal_that_shows_only_ascii(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(f"{TEXT}Zürich,80,1\nzürich,80,1\n".encode())
    command = [*processes.MACH_SPARK, "prepare", path, "--modes", "host,port"]
    env = processes.environment(LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert "look alike" in processes.run([*command, "--output", tmp_path / "t"], env=env).stdout
