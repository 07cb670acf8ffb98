"""What a user may say about a file that leaves room for doubt, as in `stack.h5@axes=xyz`."""

import re
from dataclasses import dataclass, fields
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, TypeAdapter, ValidationError

from neuropil.errors import UserError, suggest

Unlabelled = Literal["auto", "negative", "cremi", "none"] | NonNegativeInt

SUFFIX = re.compile(r"(@[a-z_]+=[\w,\[\]-]*)*$")


@dataclass(frozen=True)
class Hints:
    """The hints at the end of a volume's name. docs/files.md explains each."""

    axes: Annotated[str, Field(pattern="^[zyxct]+$")] | None = None
    channel: NonNegativeInt | None = None
    gaps: Literal["blank", "close"] | None = None
    invert: bool = False
    offset: tuple[int, int, int] | None = None
    objects: Literal["ids", "nonzero", "zero"] | None = None
    unlabelled: Unlabelled | None = None
    transpose: Literal["zyx", "zxy", "yzx", "yxz", "xzy", "xyz"] = "zyx"
    flip: Annotated[str, Field(pattern="^[zyx]*$")] = ""
    shift: tuple[int, int, int] = (0, 0, 0)

    @classmethod
    def parse(cls, suffix: str) -> "Hints":
        """Read a text such as `@axes=xyz@invert=true`."""
        given, known = dict(re.findall(r"@(\w+)=([^@]*)", suffix)), [f.name for f in fields(cls)]
        if wrong := set(given) - set(known):
            raise UserError(f"There is no hint @{min(wrong)}. {suggest(min(wrong), known)}")
        values = {
            name: text.strip("[]").split(",") if name in ("offset", "shift") else text
            for name, text in given.items()
        }
        try:
            return _HINTS.validate_python(values)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            raise UserError(f"@{name}={given[name]}: {first['msg']}.") from error


_HINTS = TypeAdapter(Hints)
