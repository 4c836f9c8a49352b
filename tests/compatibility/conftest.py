import pytest

pytest.register_assert_rewrite("tests.compatibility.directories", "tests.compatibility.releases")
