"""`neuropil inspect`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options
from neuropil.conf.composing import read_group


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil inspect` with these command-line arguments."""
    paths = ["image", "labels", "mask", "picture", "config", "init"]
    options = read_options("inspect", arguments, paths)

    from neuropil.artifacts.building import parse
    from neuropil.training.inspection import Inspection, inspect

    print(inspect(parse(Inspection, options), read_group("model", "unet")))
