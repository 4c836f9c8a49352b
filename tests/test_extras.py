import json

import pytest

from mach_spark import InputError
from mach_spark.extras import require


def test_an_installed_library_is_imported():
    assert require("json", "any", "reading") is json


def test_an_absent_library_gets_its_install_command():
    with pytest.raises(InputError, match=r"reading Zarr needs absent.*'mach-spark\[zarr\]'"):
        require("absent_library", "zarr", "reading Zarr")
