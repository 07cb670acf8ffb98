"""The files that each release stored, and comparing today's results with what it made of them."""

import json
import lzma
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
AGREEMENT = 0.995  # another processor rounds otherwise, which may move a few voxels


class Release:
    def __init__(self, name, commit):
        self.name, self.commit, self.folder = name, commit, HERE / name
        self.facts = json.loads((self.folder / "expected.json").read_text())
        packed = sorted(self.folder.glob("checkpoints/*.xz"))
        self.families = [path.name.removesuffix(".ckpt.xz") for path in packed]
        self.shipped = [name for name, facts in self.facts.items() if "sha256" in facts]

    def restore(self):
        """Copy its files into the working directory, as if they had been made there.

        That includes what git does not keep: whole paths, empty folders and the inputs' times.
        """
        unused = shutil.ignore_patterns("expected*", "*.xz")
        shutil.copytree(self.folder, ".", ignore=unused, dirs_exist_ok=True)
        for path in HERE.glob("v1/*.h5"):  # the inputs of every release
            shutil.copy(path, ".")
        for record in Path().glob("*/*.json"):
            record.write_text(record.read_text().replace("FOLDER", Path.cwd().as_posix()))
        for facts in self.facts.values():
            for folder in facts.get("empty_folders", []):
                Path(folder).mkdir(parents=True, exist_ok=True)
        if changed_at := self.facts.get("inputs", {}).get("changed_at"):
            for path in Path().glob("*.h5"):
                os.utime(path, (changed_at, changed_at))

    def unpack(self, name, path):
        """Write one of its checkpoints to a file."""
        Path(path).parent.mkdir(exist_ok=True)
        packed = self.folder / f"checkpoints/{name}.ckpt.xz"
        Path(path).write_bytes(lzma.decompress(packed.read_bytes()))
        return path

    def arrays(self, name):
        with np.load(self.folder / f"expected/{name}.npz") as file:
            return dict(file)

    def labels(self, name):
        """What it made of a stored file. Labels that would agree with anything are refused."""
        labels = self.arrays(name)["labels"]
        assert len(np.unique(labels)) >= 5
        assert agreement(labels, np.ones_like(labels)) < 0.8
        return labels


V1, V2 = Release("v1", "b99db7f"), Release("v2", "f7a230a")


def each(names):
    """Run a test with each `release` restored, once for each `name` that is listed for it."""
    cases = [pytest.param(r, name, id=f"{r.name}-{name}") for r in names for name in names[r]]
    return pytest.mark.parametrize(("release", "name"), cases, indirect=["release"])


def agreement(a, b):
    """The share of voxels that agree up to renaming. Merges and splits both lower it."""
    assert a.shape == b.shape
    rows, columns = (np.unique(each, return_inverse=True)[1].ravel() for each in (a, b))
    overlaps = np.zeros((rows.max() + 1, columns.max() + 1), int)
    np.add.at(overlaps, (rows, columns), 1)
    matched = min(overlaps.max(0).sum(), overlaps.max(1).sum()) / a.size
    return min(matched, np.mean((a == 0) == (b == 0)))


def assert_holds(found, released):
    """All that was stored is still there. New entries may have come."""
    if isinstance(released, dict):
        assert released.keys() <= found.keys()
        for key in released.keys() - {"format", "neuropil_format", "version"}:
            assert_holds(found[key], released[key])
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-6)
    else:
        assert np.array_equal(found, released)
