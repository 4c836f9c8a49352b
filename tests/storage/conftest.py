import pytest


@pytest.fixture
def view(spark, tmp_path):
    """Turns a path under `tmp_path` into a URI that only Spark's Hadoop client can open."""
    table = f"table{abs(hash(tmp_path))}"  # Hadoop keeps a file system for each name.
    spark.conf.set(link := f"fs.viewfs.mounttable.{table}.link./disk", f"file://{tmp_path}")
    yield lambda path: f"viewfs://{table}/disk/{path.relative_to(tmp_path)}"
    spark.conf.unset(link)
