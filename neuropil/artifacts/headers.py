"""What can be told about a checkpoint before PyTorch has been imported."""

import re
from pathlib import Path
from typing import Any

import neuropil
from neuropil.weights.unpickling import read_header


def stored_settings(path: Path) -> dict[str, Any] | None:
    """Give the settings in a checkpoint, or give None if it cannot be read. No code in it runs."""
    try:
        model = read_header(path)["model"]
        is_ours = model["_target_"].startswith("neuropil.models.")
        settings = {name: each for name, each in model["settings"].items() if name.isidentifier()}
        return settings if is_ours else None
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
