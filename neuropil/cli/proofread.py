"""`neuropil proofread`"""

from collections.abc import Sequence

from neuropil.cli.options import check_option_names, check_volumes, read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil proofread` with these command-line arguments."""
    paths = ["image", "segmentation", "graph", "edits", "export"]
    options = read_options("proofread", arguments, paths)
    check_option_names("proofread", options)
    check_volumes(options, ["image", "segmentation", "truth"])

    from neuropil.options import parse
    from neuropil.proofreading.options import Proofreading, check_inputs

    check_inputs(job := parse(Proofreading, options))

    from neuropil.proofreading.run import proofread

    proofread(job)
