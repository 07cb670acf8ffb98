"""`neuropil proofread`"""

from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_option_names, check_volumes, read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil proofread` with these command-line arguments."""
    options = read_options("proofread", arguments, ["image", "segmentation", "edits", "export"])
    check_option_names("proofread", options)
    check_volumes(options, ["image", "segmentation", "truth"])

    with importing_torch():
        from neuropil.options import parse
        from neuropil.proofreading.run import Proofreading, proofread

    proofread(parse(Proofreading, options))
