"""`neuropil view`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil view` with these command-line arguments."""
    options = read_options("view", arguments, ["image", "segmentation", "edits"])

    from neuropil.artifacts.building import parse
    from neuropil.proofreading.run import Viewing, view

    view(parse(Viewing, options))
