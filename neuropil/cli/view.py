"""`neuropil view`"""

from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_option_names, check_volumes, read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil view` with these command-line arguments."""
    options = read_options("view", arguments, ["image", "segmentation", "edits"])
    check_option_names("view", options)
    check_volumes(options, ["image", "segmentation", "truth"])

    with importing_torch():
        from neuropil.options import parse
        from neuropil.proofreading.run import Viewing, view

    view(parse(Viewing, options))
