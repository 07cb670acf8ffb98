"""`neuropil phantom`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil phantom` with these command-line arguments."""
    options = read_options("phantom", arguments, paths=["output"])

    from neuropil.artifacts.building import parse
    from neuropil.datamodules.phantom.writing import Generation, generate

    generate(parse(Generation, options))
