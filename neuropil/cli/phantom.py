"""`neuropil phantom`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    options = read_options("phantom", arguments, paths=["output"])

    from neuropil.pipeline.building import parse
    from neuropil.pipeline.generation import Generation, generate

    generate(parse(Generation, options))
