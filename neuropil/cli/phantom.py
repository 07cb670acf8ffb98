"""`neuropil phantom`"""

from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_option_names, read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil phantom` with these command-line arguments."""
    options = read_options("phantom", arguments, paths=["output"])
    check_option_names("phantom", options)

    with importing_torch():
        from neuropil.datamodules.phantom.writing import Generation, generate
        from neuropil.options import parse

    generate(parse(Generation, options))
