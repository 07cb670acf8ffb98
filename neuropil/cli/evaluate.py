"""`neuropil evaluate`"""

from collections.abc import Sequence

from neuropil.cli.options import check_option_names, read_options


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
    check_option_names("evaluate", options)

    from neuropil.evaluation.run import Evaluation, evaluate
    from neuropil.options import parse

    print(evaluate(parse(Evaluation, options)), end="")
