"""`neuropil tune`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil tune` with these command-line arguments."""
    options = read_options("tune", arguments, ["checkpoint", "image", "labels", "mask", "output"])

    from neuropil.training.tuning import tune_checkpoint

    tune_checkpoint(options)
