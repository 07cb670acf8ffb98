"""The cells of a table: delimited text, gzipped or not, an Excel workbook or a NumPy array."""

import csv
import gzip
import io
import itertools
import logging
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuropil.annotations.headings import split_header
from neuropil.annotations.numerals import DoubtfulNumber, Numerals, is_number
from neuropil.annotations.text import decode, read_bytes
from neuropil.errors import UserError
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)

_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".ods")
_LARGEST = 2**28  # bytes that a compressed table may unpack to
_EXCEL_ROWS = 2**20
_DELIMITERS = "\t;,| "
# A spreadsheet's #N/A or #REF! is no comment.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)[#%]*')
_REMARK = re.compile(r'(?<=\d) +# [^",;\t#]*$')
_END = "\ue000"  # a last line that only an open quote can swallow


class Row(NamedTuple):
    """The cells of one row, and the number of its line, counted from 1."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)

    @property
    def numbers(self) -> int:
        """How many of the cells are numbers."""
        return sum(map(is_number, self.cells))


@dataclass(frozen=True)
class Table:
    """The rows of a file that are not empty. Its comments are kept apart, without their `#`."""

    path: Path
    rows: list[Row]
    comments: list[tuple[int, str]]
    """The line and the text of each."""
    delimiter: str = ","

    @property
    def commented_rows(self) -> list[Row]:
        """The comments, split as if each were a header."""
        return [Row(line, split_header(text)) for line, text in self.comments]

    @property
    def titles(self) -> list[Row]:
        """The first rows, as far as they are words that cannot be a heading for each column."""
        width = next((row.width for row in self.rows if row.numbers >= 3), 3)

        def is_title(row: Row) -> bool:
            filled = sum(map(bool, row.cells))
            if is_number(row.cells[0]) or not any(map(str.isalpha, "".join(row.cells))):
                return False
            if self.delimiter == " ":
                return filled != width and filled > 2 * row.numbers
            return filled < 3 and not row.numbers

        return list(itertools.takewhile(is_title, self.rows[:-1]))

    def check_width(self, rows: Sequence[Row], width: int, thing: str, remedy: str) -> None:
        """Raise a UserError for the first of the rows that has another number of cells."""
        for row in rows:
            if row.width != width:
                raise UserError(
                    f"Line {row.line} of {self.path} is no {thing}: it has {row.width} columns, "
                    f"not {width}. {remedy}"
                )

    def numbers(self, rows: Sequence[Row], columns: Sequence[int], thing: str) -> np.ndarray:
        """Read some columns of some rows as (row, column) floats.

        `thing` is what a row stands for, such as "point", for the error that names a bad one.
        """
        if not rows:
            raise UserError(f"{self.path} holds no {thing}s.")
        wanted = [[row.cells[n] if n < len(row.cells) else "" for n in columns] for row in rows]
        number = Numerals(itertools.chain(*wanted), semicolons=self.delimiter == ";")
        values = []
        for row, cells in zip(rows, wanted, strict=True):
            for column, cell in zip(columns, cells, strict=True):
                try:
                    values.append(number(cell))
                    if not abs(values[-1]) < 2**62:
                        raise ValueError
                except DoubtfulNumber as error:
                    raise UserError(f"In line {row.line} of {self.path}, {error}.") from None
                except ValueError:
                    raise UserError(
                        f"Line {row.line} of {self.path} is no {thing}: column {column + 1} "
                        f"{f'holds {cell[:40]!r}' if cell else 'is empty'}. Give a coordinate "
                        "there, or delete the line."
                    ) from None
        return np.array(values).reshape(len(rows), len(columns))


def is_table(source: str | Path) -> bool:
    """Tell a table from a volume by its name, or, for .npy, by having three columns or fields."""
    name = str(source).lower()
    if not name.endswith(".npy"):
        return name.removesuffix(".gz").endswith(_SUFFIXES)
    with reading(str(source)):
        array = np.load(Path(source).expanduser(), mmap_mode="r")
    return bool(array.dtype.names) or array.shape[1:] == (3,)


def read_table(path: Path) -> Table:
    """Split a file into cells. Its content tells the format, since Fiji calls plain text .xls."""
    data = read_bytes(path)
    with reading(str(path)):
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(_LARGEST + 1)
            _check_size(path, len(data))
        if data.startswith(b"PK\x03\x04"):
            return _from_cells(path, _workbook(path, data))
        if data.startswith(b"\x93NUMPY"):
            return _from_cells(path, _array(path))
    if "\0" in (text := decode(data).rstrip("\0\x1a")):
        raise UserError(f"{path} is no table of text, and no .xlsx or .npy file. Save it as CSV.")
    return _from_text(path, text)


def _check_size(path: Path, size: int) -> None:
    if size > _LARGEST:
        raise UserError(f"{path} unpacks to over 256 MB. Save it as plain CSV.")


def _from_text(path: Path, text: str) -> Table:
    lines, comments = re.split(r"\r{0,2}\n|\r", text), []
    for index, line in enumerate(lines):
        if mark := _COMMENT.match(line):
            comments.append((index + 1, line[mark.end() :].replace('"', "").strip(" ")))
        skipped = mark or re.fullmatch(r'"?sep=."?\W*', line, re.IGNORECASE)  # Excel's own hint
        lines[index] = "" if skipped else _REMARK.sub("", line).strip(" ")
    sample = list(itertools.islice(filter(None, reversed(lines)), 50))
    try:
        delimiter = max(_DELIMITERS, key=lambda each: _rows_with_numbers(sample, each))
        *rows, last = _split([*lines, _END], delimiter)
    except csv.Error as error:
        raise UserError(f"Cannot read {path}: {error}. Look for an unclosed quote.") from error
    if last.cells != [_END]:
        raise UserError(f"Line {last.line} of {path} opens a quote that never ends. Close it.")
    return Table(path, [row for row in rows if any(row.cells)], comments, delimiter)


def _split(lines: Sequence[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        rows.append(Row(line, [cell.strip() for cell in cells]))
        line = reader.line_num + 1
    return rows


def _rows_with_numbers(lines: Sequence[str], delimiter: str) -> list[int]:
    """How many lines this delimiter splits into at least three numbers, two, and one."""
    counts = [_split([line], delimiter)[0].numbers for line in lines]
    return [sum(count >= least for count in counts) for least in (3, 2, 1)]


def _from_cells(path: Path, cells: list[list[str]]) -> Table:
    rows = [Row(line, row) for line, row in enumerate(cells, start=1) if any(row)]
    if all(row.width == 1 for row in rows):  # a CSV that the spreadsheet did not split
        return _from_text(path, "\n".join(row[0] if row else "" for row in cells))
    marks = {row.line: mark for row in rows if (mark := _COMMENT.match(row.cells[0]))}
    comments = [(line, "\t".join(cells[line - 1])[mark.end() :]) for line, mark in marks.items()]
    return Table(path, [row for row in rows if row.line not in marks], comments)


def _workbook(path: Path, data: bytes) -> list[list[str]]:
    import openpyxl  # late, since most tables are text

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise UserError(f"{path} is an archive, but no .xlsx workbook. Save the table as CSV.")
    sheets = {}
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows = itertools.islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS)
            cells = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
            if any(map(any, cells)):
                sheets[sheet.title] = cells
    names = [name for name, cells in sheets.items() if any(Row(0, r).numbers > 2 for r in cells)]
    if len(names) > 1:
        log.warning(
            "%s has several sheets of numbers. Only the first, %s, is read.", path, names[0]
        )
    return next((sheets[name] for name in [*names, *sheets]), [])


def _array(path: Path) -> list[list[str]]:
    array = np.load(path.expanduser(), mmap_mode="r")  # so that a false header costs no memory
    header = [list(array.dtype.names)] if array.dtype.names else []
    array = array if header else np.atleast_2d(array)
    if array.ndim != 2 - len(header) or not array.nbytes:
        raise UserError(f"{path} has shape {array.shape}. Give a table, as (row, column).")
    return header + [list(map(str, row)) for row in array.tolist()]
