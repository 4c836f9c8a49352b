import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.engine.local import LocalEngine
from mach_spark.storage.locate import locate
from mach_spark.storage.parts import write_parts

SCHEMA = pa.schema({"host": pa.string(), "score": pa.float64(), "names": pa.list_(pa.string())})


def coded(hosts):
    texts = pa.array(hosts).dictionary_encode()
    names = pa.ListArray.from_arrays(list(range(len(hosts) + 1)), texts)
    return pa.table({"host": texts, "score": [0.5] * len(hosts), "names": names})


def test_dictionaries_that_differ_are_read_back_as_text(tmp_path):
    engine = LocalEngine(1 << 28, threads=1)
    items = engine.distribute([["a", "b", "a"], ["c", "a"]])
    write_parts(items, coded, SCHEMA, locate(tmp_path), varied=["score"])
    table = pq.read_table(tmp_path)
    assert table.schema == SCHEMA
    assert table.to_pylist() == [{"host": host, "score": 0.5, "names": [host]} for host in "abaca"]
