"""The checkpoints that ship in the package, and finding one by its name."""

import os
from pathlib import Path

from neuropil.errors import UserError

SHIPPED = Path(__file__).parent


def find_checkpoint(name: "str | os.PathLike[str]") -> Path:
    """Give the path of a checkpoint file, or of the shipped weights of that name."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.ckpt"))}
    if (path := Path(name).expanduser()).is_file():
        return path
    if str(name) in shipped:
        return shipped[str(name)]
    raise UserError(
        f"There is no checkpoint {name}. Give a .ckpt file, such as RUN/checkpoints/best.ckpt, "
        f"or the name of shipped weights: {', '.join(shipped)}."
    )
