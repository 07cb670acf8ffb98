"""`neuropil doctor`"""

from collections.abc import Sequence

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_option_names, read_options
from neuropil.doctor.system import versions


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil doctor` with these command-line arguments. It exits with 1 if a check fails."""
    options = read_options("doctor", arguments, paths=[])
    check_option_names("doctor", options)
    print(*versions(), sep="\n", flush=True)  # first, in case that an import fails

    with importing_torch():
        from neuropil.doctor.run import Examination, examine
        from neuropil.hardware import keep_freed_memory
        from neuropil.options import parse

    keep_freed_memory()
    if not examine(parse(Examination, options), lambda line: print(line, flush=True)):
        raise SystemExit(1)
