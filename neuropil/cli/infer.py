"""`neuropil infer`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    options = read_options("infer", arguments, paths=["checkpoint", "input", "output"])

    from neuropil.pipeline.inference import infer  # late, so that --help need not wait for PyTorch

    infer(options)
