"""`neuropil inspect`"""

import logging
from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_checkpoints, check_option_names, check_volumes, read_options
from neuropil.conf.composing import read_group
from neuropil.datamodules.label_size import check_named_labels

log = logging.getLogger(__name__)


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil inspect` with these command-line arguments."""
    paths = ["image", "labels", "mask", "picture", "config", "init"]
    options = read_options("inspect", arguments, paths)
    check_option_names("inspect", options)
    check_volumes(options, ["image", "labels", "mask"])
    check_checkpoints(options, ["init"])
    check_named_labels(options)
    given = {each.partition("=")[0] for each in arguments}
    if not options["labels"] and (idle := sorted(given & {"config", "minutes"})):
        log.warning("Without labels=, no run is planned, so %s= has no effect.", idle[0])

    with importing_torch():
        from neuropil.hardware import keep_freed_memory
        from neuropil.options import parse
        from neuropil.training.inspection import Inspection, inspect

    keep_freed_memory()  # as in training, whose steps the plan times
    print(inspect(parse(Inspection, options), read_group("model", "unet")))
