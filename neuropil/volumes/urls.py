"""The addresses of remote volumes, also as Neuroglancer and tensorstore spell them."""

import re
from urllib.parse import unquote, urlsplit

from neuropil.errors import UserError

SCHEMES = ("http", "https", "s3", "gs", "s3+http", "s3+https")

_FORMAT = r"(?:neuroglancer[-_])?(?:precomputed|zarr[23]?|n5|auto)"
_PREFIX = re.compile(rf"{_FORMAT}://(?=[\w+]+://)", re.IGNORECASE)
_PIPE = re.compile(rf"/?\|{_FORMAT}(?::([^|@]*))?", re.IGNORECASE)
_URL = re.compile(r"([a-z][\w+]+)://", re.IGNORECASE)


def is_url(text: str) -> bool:
    """Whether a name starts with a scheme, such as `s3://`."""
    return bool(_URL.match(text))


def plain_address(text: str) -> str:
    """Drop the format from a URL without hints, and make a path of a `file://` URL.

    `precomputed://gs://bucket/em` and `gs://bucket/em|neuroglancer-precomputed:` both become
    `gs://bucket/em`. A URL that holds credentials is refused, for it would be logged and stored.
    """
    if match := _PREFIX.match(text):
        text = text[match.end() :]
    text = _PIPE.sub(lambda match: f"/{match[1] or ''}", text).rstrip("/")
    scheme, _, rest = text.partition("://")
    if (scheme := scheme.lower()) == "file":
        return unquote(rest)
    if "@" in (host := rest.partition("/")[0]) or "?" in rest:
        raise UserError(
            "A volume's address holds a password or a query, which would reach logs and "
            "checkpoints. Leave that out, and give credentials in ~/.netrc or as usual for "
            "the bucket."
        )
    if scheme not in SCHEMES or not urlsplit(f"//{host}").hostname:
        raise UserError(f"Cannot read {scheme}://{host}. Give http(s)://, s3:// or gs://.")
    return f"{scheme}://{rest}"
