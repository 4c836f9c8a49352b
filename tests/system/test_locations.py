"""The suites of tests/storage, on real HDFS and S3."""

import logging
from contextlib import nullcontext

import pytest

from mach_spark.storage.locate import locate
from tests.storage import test_location as suite
from tests.storage.routes import CASES, check_route, unhelpful

pytestmark = pytest.mark.system


@pytest.fixture(
    params=[
        pytest.param("hdfs", marks=pytest.mark.xdist_group("cluster")),
        pytest.param("s3", marks=pytest.mark.xdist_group("s3")),
    ]
)
def root(request, tmp_path):
    if request.param == "hdfs":
        return locate(f"{request.getfixturevalue('cluster').hdfs}/{tmp_path.name}/a b%20[1]")
    return locate(request.getfixturevalue("bucket")).child("a b%20[1]")


@pytest.mark.parametrize(
    "check",
    [
        suite.test_a_directory_lists_visible_files_in_order,
        suite.test_globs_match_files_and_directories_but_a_literal_name_wins,
        suite.test_bytes_round_trip,
        suite.test_a_file_is_written_and_read_as_a_stream,
        suite.test_only_the_committed_version_of_an_output_is_listed,
    ],
)
def test_locations(check, root):
    check(root)


def test_upload_and_fetch(root, tmp_path):
    suite.test_upload_merges_and_fetch_brings_back(root, tmp_path)


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
@pytest.mark.parametrize("case", CASES)
def test_routes(case, engine, root, tmp_path, prepared, caplog, request):
    def place(directory):
        root.child(directory.name).upload(directory)
        return root.child(directory.name).uri

    caplog.set_level(logging.INFO, "mach_spark")
    with unhelpful(request.getfixturevalue("spark")) if engine == "spark" else nullcontext():
        check_route(case, tmp_path, prepared, place, engine=engine)
    assert "Spark's Hadoop client sends" not in caplog.text
