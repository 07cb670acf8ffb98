"""`neuropil evaluate`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil evaluate` with these command-line arguments."""
    paths = [
        "prediction",
        "truth",
        "skeletons",
        "synapses",
        "output",
        "report",
        "image",
        "mask",
        "truth_mapping",
    ]
    options = read_options("evaluate", arguments, paths)

    from neuropil.artifacts.building import parse
    from neuropil.evaluation.run import Evaluation, evaluate

    print(evaluate(parse(Evaluation, options)), end="")
