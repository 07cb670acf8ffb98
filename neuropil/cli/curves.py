"""`neuropil curves`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil curves` with these command-line arguments."""
    options = read_options("curves", arguments, paths=["runs", "output"])

    from neuropil.evaluation.curves import Curves, plot_curves
    from neuropil.options import parse

    print(plot_curves(parse(Curves, options)))
