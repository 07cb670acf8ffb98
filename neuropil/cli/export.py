"""`neuropil export`"""

from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_checkpoints, check_option_names, read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil export` with these command-line arguments."""
    options = read_options("export", arguments, paths=["checkpoint", "output"])
    check_option_names("export", options)
    check_checkpoints(options, ["checkpoint"])

    with importing_torch():
        from neuropil.inference.exporting import Export, export
        from neuropil.options import parse

    export(parse(Export, options))
