"""`neuropil compare`"""

import os
from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil compare` with these command-line arguments."""
    runs = [
        each for each in arguments if os.path.isdir(each) or not ("=" in each or each[:1] == "-")
    ]
    options = read_options("compare", [a for a in arguments if a not in runs], ["runs", "output"])
    given = options["runs"]
    options["runs"] = runs + (given if isinstance(given, list) else [given])

    from neuropil.evaluation.comparison import Comparing, compare
    from neuropil.options import parse

    print(compare(parse(Comparing, options)))
