"""Finding a table's header, and by it the columns and rows that hold coordinates."""

import itertools
import logging
import re
from dataclasses import dataclass, replace

from neuropil.annotations.headings import Heading, orders_in, positions_in, split_header, units_in
from neuropil.annotations.numerals import is_number
from neuropil.annotations.tables import Row, Table
from neuropil.errors import UserError

log = logging.getLogger(__name__)

_SEARCHED = 200  # lines of text in which a header is looked for
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|sd|std|min|max", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Where the coordinates of a table are."""

    headings: list[Heading]
    """Those of z, y and x, for each position in a row."""
    rows: list[Row]
    notes: list[str]
    """The titles and comments, which may state a unit."""
    ordered: bool = True
    """Whether the table states the order of its axes."""


def find_layout(table: Table, thing: str, count: int) -> Layout:
    """Find the columns of `count` positions in each row. Without a header, they are z, y, x.

    `thing` is what a row stands for, such as "point", for messages. If a header names just one
    position, the layout has just that one.
    """
    rows = table.rows
    first = next((n for n, row in enumerate(rows) if row.numbers >= 3), len(rows))
    texts = (n for n, row in enumerate(rows) if n < first or row.numbers < 3)
    for n in itertools.islice(texts, _SEARCHED):
        header = Row(rows[n].line, _cells(table, rows[n]))
        if positions_in(header.cells) and _fits(table, header, rows[first : first + 1]):
            if n and not rows[n - 1].numbers:
                header = _under(rows[n - 1], header)
            if lost := [row for row in rows[:n] if row.numbers == sum(map(bool, row.cells)) > 2]:
                log.warning(
                    "Line %d of %s lies above the header, and is left out.",
                    lost[0].line,
                    table.path,
                )
            notes = [" ".join(row.cells) for row in rows[:n]] + [text for _, text in table.comments]
            return _named(table, header, rows[n + 1 :], notes, count)
    if first == len(rows) and not any(row.numbers for row in rows):
        raise UserError(f"{table.path} holds no {thing}s. {_advice(count)}")

    width = rows[min(first, len(rows) - 1)].width
    titles = table.titles
    if not (next_row := rows[len(titles)]).numbers and orders_in(" ".join(next_row.cells)):
        titles += [next_row] * (next_row != rows[-1])
    rows = rows[len(titles) :]
    notes = [" ".join(row.cells) for row in titles] + [text for _, text in table.comments]
    above = [row for row in table.commented_rows if row.line < rows[0].line][-_SEARCHED:]
    for header in reversed(above):
        if width - 1 <= header.width <= width and positions_in(header.cells):
            return _named(table, header, rows, notes, count)
    orders = set().union(*map(orders_in, notes[:_SEARCHED]))
    if len(orders) > 1:
        raise UserError(
            f"The comments of {table.path} name the axis orders {' and '.join(sorted(orders))}. "
            f"{_advice(count)}"
        )
    for header in [*above[-1:], *titles[-1:], rows[0]]:
        if not orders and header.width <= width and _names_axes(header):
            raise _no_header(table, header, count)
    for header in [] if orders else above[-1:]:
        if header.width == width and not header.numbers and not units_in(" ".join(header.cells)):
            log.warning(
                "Line %d of %s may be a header, but names no axes, so they are taken as z, y, x.",
                *(header.line, table.path),
            )
    return _unnamed(table, rows, notes, min(orders, default=""), thing, count)


def _advice(count: int) -> str:
    names = "z, y and x" if count == 1 else "pre_z, pre_y, pre_x, post_z, post_y and post_x"
    return f"Give each coordinate a column, under a header that names them {names} in any order."


def _no_header(table: Table, header: Row, count: int) -> UserError:
    axes = {Heading.parse(0, cell).axis for cell in header.cells} - {""}
    flat = axes in ({"x", "y"}, {"0", "1"})
    cause = "names no column for z" if flat else "does not tell which column is which axis"
    shown = ", ".join(filter(None, header.cells))[:80]
    return UserError(f"Line {header.line} of {table.path} ({shown}) {cause}. {_advice(count)}")


def _cells(table: Table, row: Row) -> list[str]:
    """A header that was typed by hand may have another delimiter than the rows."""
    unsplit = table.delimiter == " " or row.width == 1
    return split_header(" ".join(row.cells)) if unsplit else row.cells


def _fits(table: Table, header: Row, data: list[Row]) -> bool:
    """Split at spaces, a title such as "Seeds as x y z" has more words than there are columns."""
    return table.delimiter != " " or not data or header.width <= data[0].width


def _under(upper: Row, header: Row) -> Row:
    """Put `pre` and `post` from merged cells or pandas' upper level before the headings below."""
    if sum(map(bool, upper.cells)) < 2 or len(upper.cells) > len(header.cells):
        return header
    cells, top = [], ""
    for above, cell in itertools.zip_longest(upper.cells, header.cells, fillvalue=""):
        top = above or top
        cells.append(f"{top} {cell}")
    return Row(header.line, cells) if positions_in(cells) else header


def _names_axes(row: Row) -> bool:
    return sum(bool(Heading.parse(0, cell).axis) for cell in row.cells) > 1


def _counts_rows(rows: list[Row], column: int = 0) -> bool:
    """Whether a column is an index, from 0 as in pandas or from 1 as in R and Fiji."""
    cells = [re.sub(r"\.0*$", "", row.cells[column]) for row in rows]
    return any(cells == [str(n + start) for n in range(len(rows))] for start in (0, 1))


def _named(table: Table, header: Row, rows: list[Row], notes: list[str], count: int) -> Layout:
    headings = _choose(table, header, count)
    while rows and not rows[0].numbers and (fuller := _continued(headings, rows[0])):
        headings, rows = fuller, rows[1:]
    rows = _without_summary(table, [row for row in rows if row.cells != header.cells])
    size = len(header.cells)
    if longer := [row for row in rows if any(map(is_number, row.cells[size:]))]:
        indexed = all(row.width == size + 1 for row in rows)
        if not (indexed and (_counts_rows(rows) or not any(is_number(r.cells[0]) for r in rows))):
            raise UserError(
                f"Line {longer[0].line} of {table.path} has {longer[0].width} cells, but the "
                f"header has {size}. Give each column a heading."
            )
        log.warning("%s has one heading too few, so column 1 is taken as an index.", table.path)
        headings = [replace(each, column=each.column + 1) for each in headings]
    if more := [each for each in headings if each.axis.isdigit()]:
        if rows and table.numbers(rows, [each.column for each in more], "position").any():
            raise UserError(f"{table.path} has more than three axes. {_advice(count)}")
        log.warning("%s has more than three axes. The last three are taken as z, y, x.", table.path)
    names = [cell.lower() for cell in header.cells]
    taken = [each.text.lower() for each in headings]
    if twice := [name for name in taken if names.count(name) > taken.count(name)]:
        log.warning("%s has two columns %s. The first is read.", table.path, twice[0])
    for column in (names.index(name) for name in ("unit", "units") if name in names):
        notes = [*notes, *{cell for row in rows for cell in row.cells[column : column + 1]}]
    return Layout([each for each in headings if not each.axis.isdigit()], rows, notes)


def _choose(table: Table, header: Row, count: int) -> list[Heading]:
    """The headings of the position or positions that a row stands for."""
    found = positions_in(header.cells)
    sides = [[group for group in found if side in group] for side in ("pre", "post")]
    if count == 2 and all(sides):
        chosen = [min(groups, key=len) for groups in sides]
    elif count == 2 and len(found) == 2 and len({_unnumbered(group) for group in found}) == 1:
        chosen = list(found)
    elif count == 2 and any(sides):
        raise _no_header(table, header, count)
    elif len(found) == 1:
        chosen = list(found)
    elif () in found and all(_unnumbered(group) for group in found if group):
        chosen = [()]
    else:
        names = " and ".join(axes[-1].text for axes in found.values())
        raise UserError(f"{table.path} has several positions in a row: {names}. {_advice(count)}")
    return [heading for group in chosen for heading in found[group]]


def _unnumbered(group: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(word for word in group if not word.isdigit())


def _continued(headings: list[Heading], row: Row) -> list[Heading] | None:
    """The headings with what a further row of the header adds, or None if it is no such row."""
    fuller = []
    for heading in headings:
        cell = row.cells[heading.column] if heading.column < len(row.cells) else ""
        below = Heading.parse(heading.column, cell)
        if cell.strip("-:= ") and below.axis != heading.axis and below.unit is None:
            return None
        stated = replace(heading, unit=below.unit, text=f"{heading.text} {cell}")
        fuller.append(heading if below.unit is None else stated)
    return fuller


def _without_summary(table: Table, rows: list[Row]) -> list[Row]:
    """Drop a spreadsheet's total, and the four rows of Fiji's Summarize."""

    def is_summary(row: Row) -> bool:
        return any(_SUMMARY.fullmatch(cell.rstrip(":")) for cell in row.cells[:2])

    kept = len(rows) - len(list(itertools.takewhile(is_summary, reversed(rows))))
    if 0 < kept < len(rows):
        log.warning("From line %d on, %s is a summary, and left out.", rows[kept].line, table.path)
    return rows[:kept] or rows


def _unnamed(
    table: Table, rows: list[Row], notes: list[str], order: str, thing: str, count: int
) -> Layout:
    size, start = 3 * count, 0
    margin = min(next(n for n, cell in enumerate(row.cells) if cell) for row in rows)
    top = rows[0].cells[: rows[0].width]
    if len(rows) > 1 and top[-size:] == list(map(str, range(size))) and rows[0].numbers == size:
        log.warning(
            "Line %d of %s is taken as pandas' column numbers, and those columns as %s. %s",
            *(rows[0].line, table.path, ", ".join((order or "zyx") * count), _advice(count)),
        )
        rows, start = rows[1:], max(len(top), rows[1].width) - size
    elif not rows[0].numbers:
        raise _no_header(table, rows[0], count)
    elif len(rows) > 1 and all(row.width == size + 1 for row in rows) and _counts_rows(rows):
        if not _counts_rows(rows, size):
            log.warning("Column 1 of %s counts the rows, so it is taken as an index.", table.path)
            start = 1
    else:
        start = margin
    rows = _without_summary(table, rows)
    table.check_width(rows, start + size, thing, _advice(count))
    headings = [
        Heading.parse(start + 3 * position + (order or "zyx").index(axis), axis)
        for position in range(count)
        for axis in "zyx"
    ]
    return Layout(headings, rows, notes, ordered=bool(order))
