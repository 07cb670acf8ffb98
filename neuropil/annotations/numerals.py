"""Numbers as spreadsheets write them: 1200.5, 1200,5, 1,200.5, 1.200,5 or 1 200,5."""

import re
from collections.abc import Iterable

_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,\s'])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_FRACTION = re.compile(r"[+-]?\d[\d.,\s']*([.,])\d+(?:e[+-]?\d+)?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[.,]?\d(?:[.,']?\d|\s\d{3})*\.?(?:e[+-]?\d+)?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """Tell whether a cell looks like one number, with any decimal mark and thousands separator."""
    if not _NUMBER.fullmatch(cell):
        return False
    return len(re.findall(r"[.,'\s]", cell)) < 2 or bool(_GROUPED.fullmatch(cell))


class DoubtfulNumber(ValueError):
    """A number such as 1,200, whose mark may part thousands or decimals."""


class Numerals:
    """Reads the cells of one table. Whether 1,200 is over a thousand is told by its other cells."""

    def __init__(self, cells: Iterable[str], semicolons: bool) -> None:
        self._point_is_usual = not semicolons
        self._decimal_marks = {
            found[1]
            for cell in cells
            if (found := _FRACTION.fullmatch(cell))
            and cell.count(found[1]) == 1
            and not _DOUBTFUL.fullmatch(cell)
        }

    def __call__(self, cell: str) -> float:
        """Read one cell. Raises ValueError if it is no number, or `DoubtfulNumber`."""
        grouped = _GROUPED.fullmatch(cell)
        if grouped and not (_DOUBTFUL.fullmatch(cell) and self._is_decimal(grouped[2], cell)):
            cell = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        return float(cell.replace(",", "."))

    def _is_decimal(self, mark: str, cell: str) -> bool:
        if self._decimal_marks:
            return mark in self._decimal_marks
        if mark == "." and self._point_is_usual:
            return True
        raise DoubtfulNumber(
            f"{cell} may be {cell.replace(mark, '')} or {float(cell.replace(mark, '.')):g}. "
            "Save it without thousands separators, and not with exactly three decimals"
        )
