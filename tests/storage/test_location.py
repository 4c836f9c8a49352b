"""One suite for every kind of location. tests/system runs it on HDFS and S3 too."""

import pytest

from mach_spark.errors import InputError
from mach_spark.storage import hadoop
from mach_spark.storage.locate import locate, needs_spark, scratch


@pytest.fixture(params=["local", pytest.param("hadoop", marks=pytest.mark.spark)])
def root(request, tmp_path):
    directory = tmp_path / "a b%20[1]"
    directory.mkdir()
    if request.param == "local":
        return locate(directory)
    return hadoop.resolve(f"file:{directory}", request.getfixturevalue("spark"))


def names(location, root):
    return [info.path.partition(root.name + "/")[2] for info in location.files()]


def test_a_directory_lists_visible_files_in_order(root):
    for name in ["b", "a/2", "a/1", "_SUCCESS", ".hidden", "_temporary/0", "a/.crc", "_k=v/3"]:
        root.child(name).write_bytes(b"abc")
    assert names(root, root) == ["_k=v/3", "a/1", "a/2", "b"]
    assert {info.size for info in root.files()} == {3}
    assert names(root.child("_SUCCESS"), root) == ["_SUCCESS"]


def test_globs_match_files_and_directories_but_a_literal_name_wins(root):
    root = root.parent.child("plain")
    for name in ["d1/x", "d2/x", "_d3/x", "e", "d[1]"]:
        root.child(name).write_bytes(b"")
    assert names(root.child("d[12]"), root) == ["d1/x", "d2/x"]
    assert names(root.child("*/x"), root) == ["d1/x", "d2/x"]
    assert names(root.child("d[1]"), root) == ["d[1]"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "does not exist"), ("*.parquet", "no file matches"), ("empty", "no data files")],
)
def test_nothing_to_read_is_an_input_error(root, name, message):
    root = root.parent
    root.child("empty").mkdir()
    with pytest.raises(InputError, match=message):
        root.child(name).files()


def test_bytes_round_trip(root):
    file = root.child("deep").child("file")
    file.write_bytes(bytes(range(256)))
    assert file.read_bytes() == file.read_bytes(1000) == bytes(range(256))
    assert file.read_bytes(4) == bytes(range(4))
    file.parent.remove()
    assert not file.exists()
    with pytest.raises(FileNotFoundError):
        file.read_bytes()


def test_a_file_is_written_and_read_as_a_stream(root):
    file = root.child("deep/file.gz")
    with file.create() as sink:
        sink.write(bytes(range(256)))
    with file.open() as source:
        assert (source.size(), source.read_at(10, 254)) == (256, bytes([254, 255]))
    assert [file.info()] == root.files()


def test_only_the_committed_version_of_an_output_is_listed(root):
    old, new = (f"version-00000{number}-0123456789ab" for number in (1, 2))
    for name in [f"a/{old}/x", f"a/{new}/x", f"unfinished/{old}/x"]:
        root.child(name).write_bytes(b"")
    root.child("a/_current.json").write_bytes(b'{"version": "%b"}' % new.encode())
    assert names(root, root) == names(root.child("*/*/x"), root) == [f"a/{new}/x"]


def test_upload_merges_and_fetch_brings_back(root, tmp_path):
    source = tmp_path / "source"
    (source / "sub").mkdir(parents=True)
    (source / "sub" / "new").write_text("new")
    root.child("sub/old").write_bytes(b"old")
    root.upload(source)
    with root.fetch() as copy:
        assert [(copy / "sub" / name).read_text() for name in ("old", "new")] == ["old", "new"]
    assert [entry.name for entry in root.child("sub").children("n")] == ["new"]


def test_file_uris_are_local_whether_encoded_or_not(tmp_path):
    path = tmp_path / "a b"
    assert locate(path.as_uri()).local == locate(f"file:{path}").local == path
    literal = tmp_path / "100%25"
    literal.mkdir()
    assert locate(locate(literal / "new").uri).local == literal / "new"


def test_other_schemes_need_spark():
    assert needs_spark("gs://bucket/data")
    plain = ["file:///data", "data", "at12:00.parquet", "hdfs:///data", "s3://b/k", "s3a://b/k"]
    assert not any(map(needs_spark, plain))
    with pytest.raises(InputError, match='engine="spark"'):
        locate("gs://bucket/data")


@pytest.mark.spark
def test_spark_resolves_paths(spark, tmp_path):
    assert locate(tmp_path, spark).local == tmp_path
    with pytest.raises(InputError, match="nosuch"):
        locate("nosuch:///data", spark)


def test_scratch_is_removed():
    with scratch(None) as directory:
        directory.child("file").write_bytes(b"x")
    assert not directory.exists()
