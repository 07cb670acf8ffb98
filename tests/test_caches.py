"""Kernels and other caches, where neither the installation nor the home can be written."""

import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from rig import REPOSITORY

from neuropil import caches

KERNELS = """
import numba

@numba.njit(cache=True)
def double(x):
    return 2 * x

def work(x):
    assert double(x) == 2 * x
"""
PROGRAM = """
import logging, multiprocessing, sys
import neuropil

if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    assert "numba" not in sys.modules
    from neuropil.kernels import work

    workers = [multiprocessing.Process(target=work, args=[x]) for x in (1, 1.5)]
    for worker in workers:
        worker.start()
        worker.join()
        assert worker.exitcode == 0
    work(1j)
"""


@pytest.mark.slow
def test_kernels_are_kept_privately_and_announced_once_if_they_are_compiled(tmp_path):
    (package := tmp_path / "neuropil").mkdir()
    for name in ("__init__.py", "caches.py", "renamed.py"):
        shutil.copy(REPOSITORY / "neuropil" / name, package)
    (package / "kernels.py").write_text(KERNELS)
    (tmp_path / "program.py").write_text(PROGRAM)
    (package / "__pycache__").touch()  # a file in the way stops even root
    (tmp_path / "tmp").mkdir()
    places = {"HOME": str(package / "__pycache__"), "TMPDIR": str(tmp_path / "tmp")}
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))} | places
    for lines in (1, 0):
        command = [sys.executable, str(tmp_path / "program.py")]
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert done.stderr.count("Compiling kernels") == lines
    (folder,) = (tmp_path / "tmp").iterdir()
    assert folder.stat().st_mode & 0o777 == 0o700
    assert len(list(folder.rglob("*.nbc"))) == 3


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The usual name of the private folder, which does not exist yet."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(caches, "private_folder", caches.private_folder.__wrapped__)
    return tmp_path / f"neuropil-{os.geteuid()}"


@pytest.mark.parametrize("flaw", ["open", "link", "foreign"])
def test_a_folder_that_another_user_could_have_filled_is_not_taken(flaw, temporary, monkeypatch):
    assert caches.private_folder() == temporary
    if flaw == "open":
        temporary.chmod(0o777)
    elif flaw == "link":
        temporary.symlink_to(temporary.rename(temporary.with_name("elsewhere")))
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 54321)
        temporary = temporary.rename(temporary.with_name("neuropil-54321"))
    assert (taken := caches.private_folder()).resolve() != temporary.resolve()
    assert taken.stat().st_mode & 0o777 == 0o700


def test_other_libraries_move_only_if_the_home_cannot_be_written(temporary, tmp_path, monkeypatch):
    monkeypatch.setattr(
        os, "environ", variables := {"HOME": str(tmp_path), "WANDB_DATA_DIR": "own"}
    )
    finder, libraries = caches.CacheFinder(), ("matplotlib", "wandb", "huggingface_hub")
    assert not any(finder.find_spec(name, None) for name in libraries)
    assert len(variables) == 2
    variables["HOME"] = os.devnull
    assert not any(finder.find_spec(name, None) for name in libraries)
    for name in ("MPLCONFIGDIR", "HF_HOME", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        assert os.path.dirname(variables[name]) == str(temporary)
    assert variables["WANDB_DATA_DIR"] == "own"
