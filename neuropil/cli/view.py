"""`neuropil view`"""

from collections.abc import Sequence

from neuropil.cli.options import check_option_names, check_volumes, read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil view` with these command-line arguments."""
    paths = ["image", "segmentation", "graph", "edits"]
    options = read_options("view", arguments, paths)
    check_option_names("view", options)
    check_volumes(options, ["image", "segmentation", "truth"])

    from neuropil.options import parse
    from neuropil.proofreading.options import Viewing, check_inputs

    check_inputs(job := parse(Viewing, options))

    from neuropil.proofreading.run import view

    view(job)
