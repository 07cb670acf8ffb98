"""`neuropil tune`"""

from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_checkpoints, check_volumes, read_options
from neuropil.datamodules.label_size import check_named_labels


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil tune` with these command-line arguments."""
    options = read_options("tune", arguments, ["checkpoint", "image", "labels", "mask", "output"])
    check_checkpoints(options, ["checkpoint"])
    check_volumes(options, ["image", "labels", "mask"])
    if not options["size"]:
        check_named_labels(options)

    with importing_torch():
        from neuropil.training.tuning import tune_checkpoint

    tune_checkpoint(options)
