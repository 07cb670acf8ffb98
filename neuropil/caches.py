"""Giving libraries a place for their caches where the installation and the home are read-only.

It also says when numba compiles. Nothing is done until the library in question is imported.
"""

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

log = logging.getLogger(__name__)

_CACHE, _CONFIG = ("XDG_CACHE_HOME", "~/.cache"), ("XDG_CONFIG_HOME", "~/.config")
_FOLDERS = {
    "matplotlib": {"MPLCONFIGDIR": _CACHE},
    "huggingface_hub": {"HF_HOME": _CACHE},
    "wandb": {
        "WANDB_CACHE_DIR": _CACHE,
        "WANDB_CONFIG_DIR": _CONFIG,
        "WANDB_DATA_DIR": ("XDG_DATA_HOME", "~/.local/share"),
    },
}
"""For each library, the variables that name its folders, and where those lie by default."""

_COMPILING = "Compiling kernels, which may take a minute. They are kept for later runs."


class CacheFinder:
    """The finder on `sys.meta_path` that notices the import of those libraries."""

    def __init__(self) -> None:
        for library in _FOLDERS.keys() & sys.modules.keys():
            _redirect(library)
        if "numba" in sys.modules:
            _prepare_numba()

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        _redirect(name)
        spec = PathFinder.find_spec(name, path) if name == "numba" else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _NumbaLoader(name, spec.loader.path)
        return spec


def _redirect(library: str) -> None:
    for variable, (home_variable, usual) in _FOLDERS.get(library, {}).items():
        home = os.path.expanduser(os.environ.get(home_variable) or usual)
        # Models that a container has brought along are read where they are.
        has_models = variable == "HF_HOME" and os.path.isdir(f"{home}/huggingface")
        if not (variable in os.environ or has_models or _is_writable(Path(home))):
            with suppress(OSError):
                (folder := private_folder() / library).mkdir(exist_ok=True)
                os.environ[variable] = str(folder)


def _is_writable(folder: Path) -> bool:
    if not folder.is_absolute():  # as when the user has no home
        return False
    nearest = next(filter(os.path.exists, [folder, *folder.parents]), "")
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK)


@cache
def private_folder() -> Path:
    """Give a folder among the temporary files in which only this user can put anything.

    numba unpickles its cache, so whoever could write there could run code as this user.
    """
    import atexit
    import shutil
    import stat
    import tempfile

    try:
        top = tempfile.gettempdir()
    except FileNotFoundError:  # a container may have no other place to write
        top = "/dev/shm"
    if sys.platform == "win32":  # where each user has their own
        (folder := Path(top, "neuropil")).mkdir(exist_ok=True)
        return folder
    with suppress(FileExistsError):
        (folder := Path(top, f"neuropil-{os.geteuid()}")).mkdir(mode=0o700)
    found = folder.lstat()
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077:
        return folder
    atexit.register(shutil.rmtree, own := tempfile.mkdtemp(dir=top), ignore_errors=True)
    return Path(own)


class _NumbaLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _prepare_numba()


@cache
def _prepare_numba() -> None:
    from numba.core import caching, event

    class Announcer(event.Listener):
        """numba calls this only for a function that it has not found in the cache."""

        def on_start(self, event: Any) -> None:
            if str(event.data["dispatcher"].py_func.__module__).startswith("neuropil."):
                _announce()

        def on_end(self, event: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
    in_tree: Any = vars(caching).get("InTreeCacheLocator") or vars(caching)["_InTreeCacheLocator"]

    class InPrivateFolder(in_tree):
        """The last resort, after NUMBA_CACHE_DIR, `__pycache__` and the user's cache."""

        def get_cache_path(self) -> str:
            return str(private_folder() / "numba" / self.get_suitable_cache_subpath(self._py_file))

    caching.CacheImpl._locator_classes.append(InPrivateFolder)


@cache
def _announce() -> None:
    """Say once that kernels are being compiled, for a process and all of its workers."""
    import multiprocessing

    import psutil

    is_worker = (parent := multiprocessing.parent_process()) is not None
    with suppress(OSError, psutil.Error):
        driver = psutil.Process(parent.pid if parent else None)
        for mark in private_folder().glob("compiling-*"):
            if not psutil.pid_exists(int(mark.name.split("-")[1])):
                mark.unlink(missing_ok=True)
        mark = private_folder() / f"compiling-{driver.pid}-{driver.create_time()}"
        try:
            mark.touch(exist_ok=False)
        except FileExistsError:
            return
    if is_worker:  # whose log is not shown
        print(_COMPILING, file=sys.stderr, flush=True)
    else:
        log.info(_COMPILING)
