"""Fetching the files of public datasets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pooch

from neuropil.errors import UserError
from neuropil.progress import progress


@dataclass(frozen=True)
class RemoteFile:
    """One file of a public dataset, with its address and checksum where they are known."""

    path: str
    """The file's path relative to the data root, and to a mirror's address."""
    url: str | None
    sha256: str | None = None


def fetch(root: Path, files: Sequence[RemoteFile], mirror: str | None, advice: str = "") -> None:
    """Download the files that `root` lacks.

    Files that are in place are never checked: users repack them, which changes their sums.
    """
    for file in files:
        target = root / file.path
        if target.exists():
            continue
        url = f"{mirror.rstrip('/')}/{file.path}" if mirror else file.url
        try:
            if url is None:
                raise ValueError("it has no public address")
            bar = progress(None, f"Downloading {file.path}", 1, unit="B")  # pooch sets its total
            bar.unit_scale = True
            downloader = pooch.HTTPDownloader(progressbar=bar, timeout=30)
            pooch.retrieve(url, file.sha256, target.name, target.parent, downloader=downloader)
        except (OSError, ValueError) as error:
            wanted = [
                f"  {root / each.path}" + (f"  from {each.url}" if each.url else "")
                for each in files
                if not (root / each.path).exists()
            ]
            lines = [f"Could not download {file.path}: {_cause(error)}.", "Put these in place:"]
            lines += [*wanted, f"{advice} data.root=DIR chooses another folder.".strip()]
            raise UserError("\n".join(lines)) from error


def _cause(error: Exception) -> str:
    if "does not match the known hash" in str(error):
        return "its checksum is wrong"
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        reason = re.search(r"certificate verify failed: ([^(]+?) ?\(", str(error))
        return "the server's certificate is not valid" + (f" ({reason[1]})" if reason else "")
    if "Max retries" in str(error):
        return "the server could not be reached"
    return str(error)
