"""`neuropil import-ffn`"""

from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import read_options


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil import-ffn` with these command-line arguments."""
    options = read_options("import_ffn", arguments, paths=["checkpoint", "output", "pbtxt"])

    with importing_torch():
        from neuropil.artifacts.ffn_import import import_ffn

    import_ffn(options)
