"""`neuropil export`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil export` with these command-line arguments."""
    options = read_options("export", arguments, paths=["checkpoint", "output"])

    from neuropil.artifacts.building import parse
    from neuropil.inference.exporting import Export, export

    export(parse(Export, options))
