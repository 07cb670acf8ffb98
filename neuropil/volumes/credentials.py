"""Which credentials go to which server. They come from the environment, never from an option.

The default clients of both clouds ask the machine's metadata service for a role, which stalls
everywhere else. So they are used only if `NEUROPIL_MACHINE_CREDENTIALS` is set.
"""

import base64
import json
import netrc
import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

_MACHINE = "NEUROPIL_MACHINE_CREDENTIALS"


def client_specs(root: str) -> list[dict[str, Any]]:
    """tensorstore's specs for a server or a bucket, in the order in which to try them.

    Args:
        root: `http(s)://HOST`, `s3://BUCKET`, `s3+http(s)://HOST/BUCKET` or `gs://BUCKET`.
    """
    scheme, _, rest = root.partition("://")
    if scheme == "gs":
        return _google(rest)
    if scheme == "s3":
        return _s3(rest, os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL"))
    if scheme.startswith("s3+"):  # the user's keys are not for any host that an address names
        return [{"driver": "http", "base_url": root.removeprefix("s3+") + "/"}]
    return [{"driver": "http", "base_url": root, **_netrc_header(root)}]


def _machine_may_be_asked() -> bool:
    return os.getenv(_MACHINE, "").lower() in ("1", "true", "yes")


def _s3(bucket: str, endpoint: str | None) -> list[dict[str, Any]]:
    spec: dict[str, Any] = {"driver": "s3", "bucket": bucket}
    if endpoint:  # at AWS itself, each bucket tells its own region
        region = os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION") or "us-east-1"
        spec |= {"endpoint": endpoint.rstrip("/"), "aws_region": region}
    kinds = ["anonymous"]
    if os.getenv("AWS_ACCESS_KEY_ID"):
        kinds.insert(0, "environment")
    elif _machine_may_be_asked():
        kinds.insert(0, "default")
    elif any(_aws_file(*names).is_file() for names in _AWS_FILES):
        kinds.append("profile")  # last, since such a file may hold no keys
    return [spec | {"aws_credentials": {"type": kind}} for kind in kinds]


_AWS_FILES = (("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config"))


def _aws_file(variable: str, name: str) -> Path:
    return Path(os.getenv(variable) or f"~/.aws/{name}").expanduser()


def _google(bucket: str) -> list[dict[str, Any]]:
    if emulator := os.getenv("STORAGE_EMULATOR_HOST"):
        host = emulator if "://" in emulator else f"http://{emulator}"
        return [{"driver": "http", "base_url": f"{host.rstrip('/')}/{bucket}/"}]
    specs = [{"driver": "http", "base_url": f"https://storage.googleapis.com/{bucket}/"}]
    if _has_google_key() or _machine_may_be_asked():
        specs.append({"driver": "gcs", "bucket": bucket})
    return specs


def _has_google_key() -> bool:
    """Whether there is a key of a kind that tensorstore takes. Else it would ask the machine."""
    folder = Path(os.getenv("CLOUDSDK_CONFIG") or "~/.config/gcloud").expanduser()
    path = (
        os.getenv("GOOGLE_APPLICATION_CREDENTIALS")
        or folder / "application_default_credentials.json"
    )
    with suppress(OSError, ValueError, TypeError):
        names = set(json.loads(Path(path).read_bytes()))
        return {"client_id", "client_secret", "refresh_token"} <= names or {
            "private_key",
            "client_email",
        } <= names
    return False


def _netrc_header(root: str) -> dict[str, list[str]]:
    """Only an entry for this very host counts, and not the file's `default`."""
    with suppress(OSError, netrc.NetrcParseError):
        if entry := netrc.netrc(os.getenv("NETRC")).hosts.get(urlsplit(root).hostname or ""):
            token = base64.b64encode(f"{entry[0]}:{entry[2]}".encode()).decode()
            return {"headers": [f"Authorization: Basic {token}"]}
    return {}
