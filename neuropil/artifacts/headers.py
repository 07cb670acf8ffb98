"""What can be told about a checkpoint before PyTorch has been imported."""

import pickle
import re
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import neuropil


class _Inert:
    """Stands for every class and function that a file names."""

    def __init__(self, *_: Any) -> None:
        pass


class _WithoutTensors(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return OrderedDict if (module, name) == ("collections", "OrderedDict") else _Inert

    def persistent_load(self, _: Any) -> None:
        return None


def stored_settings(path: Path) -> list[str] | None:
    """Name the settings in a checkpoint, or give None if it cannot be read. No code in it runs."""
    try:
        with zipfile.ZipFile(path) as archive:
            name = next(each for each in archive.namelist() if each.endswith("/data.pkl"))
            with archive.open(name) as file:
                model = _WithoutTensors(file).load()["neuropil"]["model"]
        is_ours = model["_target_"].startswith("neuropil.models.")
        return list(map(str, model["settings"])) if is_ours else None
    except Exception:  # loading it in earnest will say what is wrong
        return None


def possible_options() -> tuple[set[str], set[str]]:
    """Give names that include the settings of all of neuropil's models, and the names of maps.

    They are read from the source, as importing the models takes seconds. The stored settings alone
    would not do, since a model may have gained some after the checkpoint was written.
    """
    files = (Path(neuropil.__file__).parent / "models").rglob("*.py")
    source = "\n".join(path.read_text("utf-8") for path in files)
    maps = " ".join(re.findall(r"^    maps = (.*)", source, re.MULTILINE))
    return set(re.findall(r"^    (\w+): ", source, re.MULTILINE)), set(re.findall(r'"(\w+)"', maps))
