"""A bucket's endpoint and credentials: from Hadoop's settings, or else as AWS finds them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from mach_spark.errors import InputError
from mach_spark.storage.remote import OnlyHadoop

_KEY_STORE = "hadoop.security.credential.provider.path"
HADOOP_SETTINGS = rf"^(fs\.s3a\.|{_KEY_STORE}$)"
# Hadoop's sources of credentials that AWS's own clients have too.
_USUAL_PROVIDER = re.compile(
    r"\.(SimpleAWS|TemporaryAWS|AnonymousAWS|Anonymous|EnvironmentVariable|IAMInstance|Profile"
    r"|InstanceProfile|Container|WebIdentityToken(File)?|Default(AWS)?)CredentialsProvider(Chain)?$"
)
_ENCRYPTION = ("encryption.algorithm", "server-side-encryption-algorithm")


@dataclass(frozen=True)
class Keys:
    """Never shown, so that no log or traceback has them."""

    access: str = field(repr=False)
    secret: str = field(repr=False)
    token: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class S3Settings:
    """With no `keys`, each process gets short-lived ones of its own, as from a machine's role."""

    endpoint: str | None  # None for AWS itself
    region: str | None
    keys: Keys | None
    anonymous: bool = False


def settings_for(bucket: str, hadoop: Mapping[str, str]) -> S3Settings:
    def setting(name: str) -> str:
        return hadoop.get(f"fs.s3a.bucket.{bucket}.{name}") or hadoop.get(f"fs.s3a.{name}", "")

    def only_hadoop(what: str) -> OnlyHadoop:
        return OnlyHadoop(
            f"Hadoop's settings for s3://{bucket} ask for {what}, which only Spark's own client "
            "can do; use `--engine spark`, with the hadoop-aws jars"
        )

    providers = setting("aws.credentials.provider").replace(",", " ").split()
    if any(map(setting, _ENCRYPTION)):
        raise only_hadoop("encryption")
    if unusual := [name for name in providers if not _USUAL_PROVIDER.search(name)]:
        raise only_hadoop(f"credentials from {unusual[0]}")

    endpoint: str | None = setting("endpoint")
    if endpoint in ("", "s3.amazonaws.com"):  # Spark sets the latter where the user set none.
        endpoint = _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
    if endpoint and "://" not in endpoint:
        plain = setting("connection.ssl.enabled").lower() == "false"
        endpoint = f"{'http' if plain else 'https'}://{endpoint}"
    region = setting("endpoint.region") or _variable("AWS_REGION", "AWS_DEFAULT_REGION")

    if setting("access.key") and setting("secret.key"):
        keys = Keys(setting("access.key"), setting("secret.key"), setting("session.token") or None)
        return S3Settings(endpoint, region, keys)
    if providers and "Anonymous" in providers[0]:
        return S3Settings(endpoint, region, None, anonymous=True)
    store = setting("security.credential.provider.path") or hadoop.get(_KEY_STORE)
    if store and not _variable("AWS_ACCESS_KEY_ID"):
        raise only_hadoop("a key store")
    return S3Settings(endpoint, region, _usual_keys(bucket))


def _usual_keys(bucket: str) -> Keys | None:
    """From AWS's variables, its profiles or the machine's role. None if they would expire."""
    import boto3
    from botocore.credentials import RefreshableCredentials
    from botocore.exceptions import BotoCoreError

    try:
        found, reason = boto3.Session().get_credentials(), "none were found"
    except BotoCoreError as error:
        found, reason = None, str(error)
    if found is None:
        raise InputError(
            f"s3://{bucket} needs credentials ({reason}); set AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or Hadoop's fs.s3a.access.key and "
            "fs.s3a.secret.key"
        )
    if isinstance(found, RefreshableCredentials):
        return None
    return Keys(found.access_key, found.secret_key, found.token)


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)
