"""`neuropil infer`"""

from collections.abc import Sequence

from neuropil.cli.options import read_options
from neuropil.conf.composing import read_group
from neuropil.inference.blockwise.forking import start_fork_server


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil infer` with these command-line arguments."""
    models = [each for each in arguments if each.startswith("model=")]  # a group, to Hydra
    rest = [each for each in arguments if each not in models]
    options = read_options("infer", rest, paths=["checkpoint", "cues", "input", "output"])
    if models:
        options["model"] = read_group(*models[-1].split("=", 1))
    if options["engine"]["name"] == "local":
        start_fork_server()

    from neuropil.hardware import keep_freed_memory  # late, so that --help need not wait
    from neuropil.inference.run import infer

    keep_freed_memory()
    infer(options)
