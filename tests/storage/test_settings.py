"""Which endpoint and credentials a bucket gets. Nothing here opens a connection."""

import os

import pytest

from mach_spark.errors import InputError
from mach_spark.storage.locate import locate
from mach_spark.storage.remote import OnlyHadoop
from mach_spark.storage.s3_settings import Keys, settings_for
from mach_spark.storage.site_settings import site_settings

KEYS = {"fs.s3a.access.key": "key-id", "fs.s3a.secret.key": "hush"}


@pytest.fixture(autouse=True)
def bare_machine(monkeypatch):
    """No settings, and a stand-in for AWS's search for credentials, which looks nowhere."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "HADOOP_", "SPARK_"))]:
        monkeypatch.delenv(name)

    class Session:
        def get_credentials(self):
            return None

    monkeypatch.setattr("boto3.Session", Session)


def test_missing_credentials_come_with_the_remedy():
    with pytest.raises(InputError, match=r"s3://data needs credentials.*AWS_ACCESS_KEY_ID"):
        locate("s3://data/model")


def test_keys_in_a_path_are_refused_and_not_repeated():
    with pytest.raises(InputError, match="must not hold keys") as refusal:
        locate("s3a://key-id:hush/more@data/model")
    assert "hush" not in str(refusal.value)


def test_a_buckets_own_settings_win_and_keys_are_never_shown(monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:3")
    hadoop = KEYS | {"fs.s3a.endpoint": "s3.amazonaws.com"}  # which is Spark's default
    hadoop |= {"fs.s3a.bucket.own.endpoint": "127.0.0.1:2", "fs.s3a.bucket.own.secret.key": "shh"}
    own, other = settings_for("own", hadoop), settings_for("other", hadoop)
    assert (own.endpoint, own.keys) == ("https://127.0.0.1:2", Keys("key-id", "shh"))
    assert (other.endpoint, other.keys) == ("http://127.0.0.1:3", Keys("key-id", "hush"))
    assert "hush" not in repr(other)
    assert "key-id" not in repr(other)


@pytest.mark.parametrize(
    "setting",
    [
        {"fs.s3a.encryption.algorithm": "SSE-KMS"},
        {"fs.s3a.aws.credentials.provider": "com.example.VaultCredentialsProvider"},
    ],
)
def test_settings_that_only_hadoop_honours_are_not_passed_over(setting):
    with pytest.raises(OnlyHadoop, match='engine="spark"'):
        settings_for("data", KEYS | setting)


def test_the_sites_files_are_read_without_a_jvm(tmp_path, monkeypatch):
    properties = {"fs.defaultFS": "hdfs://${host}:1", "host": "127.0.0.1", "fs.s3a.endpoint": "a"}
    xml = "".join(
        f"<property><name>{n}</name><value>{v}</value></property>" for n, v in properties.items()
    )
    (tmp_path / "core-site.xml").write_text(f"<configuration>{xml}</configuration>")
    (tmp_path / "spark-defaults.conf").write_text("# no\nspark.hadoop.fs.s3a.endpoint  b\n")
    with pytest.raises(InputError, match="names no NameNode"):
        locate("hdfs:///data")
    for name in ("HADOOP_CONF_DIR", "SPARK_CONF_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    found = site_settings()
    assert (found["fs.defaultFS"], found["fs.s3a.endpoint"]) == ("hdfs://127.0.0.1:1", "b")
