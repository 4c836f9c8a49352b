"""Locations on S3, and on stores that speak its protocol. Neither client needs a JVM.

PyArrow moves the contents of large files. boto3 does the rest, as only it has conditional puts.
"""

from __future__ import annotations

import errno
import functools
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.storage.leases import object_lease
from mach_spark.storage.location import FileInfo, Location
from mach_spark.storage.names import is_hidden, split_uri
from mach_spark.storage.owner import partial_name
from mach_spark.storage.remote import RemoteLocation
from mach_spark.storage.s3_settings import S3Settings, settings_for

SCHEMES = ("s3", "s3a")
_ERRNO = {
    403: errno.EACCES,
    404: errno.ENOENT,
    409: errno.EBUSY,  # Another request for the object is in progress.
    412: errno.EEXIST,
    416: errno.ERANGE,
    501: errno.ENOTSUP,
    507: errno.ENOSPC,
}
_CHECK_KEYS = "the credentials were refused; check the access key, the secret key and the token"
_REASONS = {
    "NoSuchBucket": "there is no such bucket; check its name, and AWS_ENDPOINT_URL",
    "InvalidAccessKeyId": _CHECK_KEYS,
    "SignatureDoesNotMatch": _CHECK_KEYS,
    "InvalidToken": _CHECK_KEYS,
    "ExpiredToken": "the credentials have expired; renew them",
}
_PAUSES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)  # seconds, between the tries of a put that meets another
_conditional: dict[tuple[S3Settings, str], bool] = {}  # by bucket, once it has been tried


def open_bucket(text: str, hadoop: Mapping[str, str]) -> S3Location:
    """The root of the bucket that a URI is in. `hadoop` has Hadoop's settings."""
    scheme, bucket, path = split_uri(text)
    root = S3Location(scheme, bucket, "", settings_for(bucket, hadoop))
    try:
        return root._checked(path.strip("/"))
    except OSError as error:
        raise InputError(f"cannot open {text}: {error.strerror}") from None


@functools.cache
def _client(settings: S3Settings, pid: int) -> Any:
    """One for each process, since connections must not be shared across a fork."""
    import boto3
    from botocore import UNSIGNED
    from botocore.config import Config

    config = Config(
        signature_version=UNSIGNED if settings.anonymous else "s3v4",
        connect_timeout=10,
        retries={"mode": "standard", "max_attempts": 3},
        # Many stores other than AWS refuse the checksums that boto3 would add to every request.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    keys = settings.keys
    session = boto3.Session(keys.access, keys.secret, keys.token) if keys else boto3.Session()
    return session.client("s3", settings.region, endpoint_url=settings.endpoint, config=config)


@functools.cache
def _arrow_client(settings: S3Settings, pid: int) -> Any:
    from pyarrow.fs import S3FileSystem

    keys = settings.keys
    return S3FileSystem(
        access_key=keys and keys.access,
        secret_key=keys and keys.secret,
        session_token=keys and keys.token,
        anonymous=settings.anonymous,
        region=settings.region,
        endpoint_override=settings.endpoint,
    )


class S3Location(RemoteLocation):
    """An object, or as a directory the objects whose keys go on from this one with a slash."""

    renames = False

    def __init__(self, scheme: str, bucket: str, key: str, settings: S3Settings) -> None:
        self._scheme, self._bucket, self._key, self._settings = scheme, bucket, key, settings
        self._prefix = f"{key}/" if key else ""
        self._object = {"Bucket": bucket, "Key": key}
        self.uri = f"{scheme}://{bucket}/{key}"
        self.name = key.rpartition("/")[2]

    def _at(self, key: str) -> S3Location:
        return S3Location(self._scheme, self._bucket, key, self._settings)

    @contextmanager
    def _s3(self) -> Iterator[Any]:
        """The client, with its errors as those of the local disk."""
        from boto3.exceptions import Boto3Error
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            yield _client(self._settings, os.getpid())
        except ClientError as error:
            # The server's own words are left out, as some repeat the request and its keys.
            name = error.response.get("Error", {}).get("Code", "")
            code = _ERRNO.get(error.response["ResponseMetadata"]["HTTPStatusCode"], errno.EIO)
            if name in _REASONS:
                raise OSError(errno.EINVAL, _REASONS[name], self.uri) from None
            raise OSError(code, f"{os.strerror(code)} (S3 says {name})", self.uri) from None
        except (BotoCoreError, Boto3Error) as error:
            raise OSError(errno.EIO, " ".join(str(error).split()), self.uri) from None

    def _checked(self, prefix: str) -> S3Location:
        """This bucket once it has answered, with the endpoint and region that PyArrow is to use."""
        # A policy may allow only some keys. What it forbids is reported where it is needed.
        headers = {}
        with suppress(PermissionError), self._s3() as s3:
            answer = s3.list_objects_v2(Bucket=self._bucket, Prefix=prefix, MaxKeys=1)
            headers = answer["ResponseMetadata"]["HTTPHeaders"]
        with self._s3() as s3:  # A profile may have named either.
            region, endpoint = s3.meta.region_name, s3.meta.endpoint_url
        if endpoint.endswith(".amazonaws.com"):
            endpoint = self._settings.endpoint
        region = headers.get("x-amz-bucket-region") or region
        region = "us-east-1" if region in (None, "aws-global") else region
        settings = replace(self._settings, endpoint=endpoint, region=region)
        return S3Location(self._scheme, self._bucket, self._key, settings)

    @property
    def parent(self) -> Location:
        return self._at(self._key.rpartition("/")[0])

    def child(self, name: str) -> S3Location:
        return self._at(f"{self._prefix}{name.lstrip('/')}".rstrip("/"))

    def _pages(self, prefix: str = "", **options: Any) -> Iterator[Any]:
        with self._s3() as s3:
            pages = s3.get_paginator("list_objects_v2")
            yield from pages.paginate(Bucket=self._bucket, Prefix=self._prefix + prefix, **options)

    def _objects(self, **options: Any) -> Iterator[Any]:
        return (entry for page in self._pages(**options) for entry in page.get("Contents", []))

    def children(self, prefix: str = "") -> list[Location]:
        keys = set()
        for page in self._pages(prefix, Delimiter="/"):
            keys |= {entry["Key"] for entry in page.get("Contents", [])}
            folders = (self._at(entry["Prefix"][:-1]) for entry in page.get("CommonPrefixes", []))
            keys |= {folder._key for folder in folders}
        return [self._at(key) for key in sorted(keys - {self._prefix})]

    def exists(self) -> bool:
        return self.is_dir() or self._is_file()

    def is_dir(self) -> bool:
        try:
            return not self._key or any(self._objects(MaxKeys=1))
        except PermissionError:
            if self._is_file():  # A policy may let a file be read and nothing be listed.
                return False
            raise

    def _is_file(self) -> bool:
        try:
            self.info()
        except FileNotFoundError:
            return False
        return True

    def info(self) -> FileInfo:
        with self._s3() as s3:
            head = s3.head_object(**self._object)
        return self._info(head | {"Size": head["ContentLength"]})

    def _info(self, entry: Any) -> FileInfo:
        seconds = int(entry["LastModified"].timestamp())  # Only a listing has the milliseconds.
        return FileInfo(self.uri, entry["Size"], seconds * 10**9, entry["ETag"].strip('"'))

    def open(self) -> pa.NativeFile:
        client = _arrow_client(self._settings, os.getpid())
        return client.open_input_file(f"{self._bucket}/{self._key}")

    def read_bytes(self, limit: int | None = None, start: int = 0) -> bytes:
        last = "" if limit is None else start + limit - 1
        part = {"Range": f"bytes={start}-{last}"} if limit or start else {}
        try:
            return b"" if limit == 0 else self._get(**part)[0]
        except OSError as error:
            if error.errno == errno.ERANGE:  # The range starts at the end, or past it.
                return b""
            raise

    def _get(self, **options: str) -> tuple[bytes, str]:
        with self._s3() as s3:
            answer = s3.get_object(**self._object, **options)
            return answer["Body"].read(), answer["ETag"]

    def create(self) -> AbstractContextManager[pa.NativeFile]:
        client = _arrow_client(self._settings, os.getpid())
        return client.open_output_stream(f"{self._bucket}/{self._key}", compression=None)

    def write_bytes(self, data: bytes) -> None:
        self._put(data)

    def _put(self, data: bytes, **condition: str) -> bool:
        """Write the object, and return whether the condition held.

        The answer 409 settles nothing: the other request may be this client's own first try, whose
        connection broke. So the put is tried again until S3 says yes or no.
        """
        pauses = list(_PAUSES)
        while True:
            try:
                with self._s3() as s3:
                    s3.put_object(**self._object, Body=data, **condition)
                return True
            except OSError as error:
                if condition and error.errno in (errno.EEXIST, errno.ENOENT):
                    return False
                if error.errno != errno.EBUSY or not pauses:
                    raise
            time.sleep(pauses.pop(0))

    def put_if(self, data: bytes, expected: bytes | None) -> bool:
        if not self.has_conditional_put():
            return super().put_if(data, expected)
        condition = {"IfNoneMatch": "*"}
        if expected is not None:
            try:
                found, etag = self._get()
            except FileNotFoundError:
                return False
            if found != expected:
                return False
            condition = {"IfMatch": etag}
        try:
            # If the answer to a put was lost, the client's second try is refused by its own first.
            return self._put(data, **condition) or self.read_if_exists() == data
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.EIO):
                raise
            with suppress(OSError):
                if self.read_if_exists() == data:
                    return True
            reason = f"S3 did not say whether the write took effect ({error.strerror}); run again"
            raise OSError(error.errno, reason, self.uri) from None

    def has_conditional_put(self) -> bool:
        """Tried on a spare object, since some stores take the conditions and ignore them."""
        if (bucket := (self._settings, self._bucket)) not in _conditional:
            spare = self._at(self._key.removesuffix(self.name) + partial_name("probe"))
            spare.write_bytes(b"probe")
            try:
                unmet = [{"IfNoneMatch": "*"}, {"IfMatch": f'"{"0" * 32}"'}]
                _conditional[bucket] = not any(spare._put(b"probe", **own) for own in unmet)
            except OSError as error:
                if error.errno != errno.ENOTSUP:
                    raise
                _conditional[bucket] = False
            finally:
                spare.remove()
        return _conditional[bucket]

    def _upload_file(self, source: Path) -> None:
        with self._s3() as s3:  # The object appears whole or not at all.
            s3.upload_file(str(source), self._bucket, self._key)

    def mkdir(self) -> None:
        """Nothing to do."""

    def remove(self) -> None:
        keys = [entry["Key"] for entry in self._objects()]
        # Some stores go on listing a folder that has been emptied, until it is deleted too.
        folders = {key.rpartition("/")[0] for key in keys} | {self._key}
        with self._s3() as s3:
            # One at a time, as stores disagree on the checksum that a batch of deletions needs.
            for key in [*keys, *sorted(folders, reverse=True)]:
                s3.delete_object(Bucket=self._bucket, Key=key)

    def rename(self, target: Location) -> None:
        """Only of a file, which the server copies."""
        with self._s3() as s3:
            s3.copy(self._object, self._bucket, split_uri(target.uri)[2].removeprefix("/"))
            s3.delete_object(**self._object)

    def lock(self, wait: float) -> AbstractContextManager[None]:
        return object_lease(self, wait)

    def _walk(self) -> Iterator[FileInfo]:
        if not self.is_dir():
            yield self.info()
            return
        for entry in self._objects():
            names = entry["Key"].removeprefix(self._prefix).split("/")
            # A key that ends with a slash is the mark that Hadoop leaves for a directory.
            if names[-1] and not any(map(is_hidden, names)):
                yield self._at(entry["Key"])._info(entry)
