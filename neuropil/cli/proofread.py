"""`neuropil proofread`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil proofread` with these command-line arguments."""
    options = read_options("proofread", arguments, ["image", "segmentation", "edits", "export"])

    from neuropil.artifacts.building import parse
    from neuropil.proofreading.run import Proofreading, proofread

    proofread(parse(Proofreading, options))
