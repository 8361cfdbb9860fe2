"""Splitting text into rows and cells, at the separator that gives it the shape of a table."""

import csv
import io
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ..core.errors import refusal
from .header import TITLE_ROWS, HeaderScore
from .sheet import Row

SEPARATORS = ",;\t| "
FIGURE = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?", re.IGNORECASE)


class _Merit(NamedTuple):
    """Of a separator. The first that differs decides."""

    known_names: int
    has_header: bool  # as wide as the rows of figures
    figures: int  # in the rows of the usual width
    split_lines: int
    is_rare_in_values: bool


def separator_of(text: str, score: HeaderScore) -> str:
    """Known names only choose among those that split the lines of figures."""
    lines = text[:100_000].split("\n")[: 4 * TITLE_ROWS]
    tables = {mark: _split(lines, mark) for mark in SEPARATORS}
    bodies = {mark: _body(rows) for mark, rows in tables.items()}
    longest = max(map(len, bodies.values()))
    # Spaces may part no more than some titles with figures in them.
    is_prose = len(bodies[" "]) <= len(lines) - len(tables[" "])

    def merit(mark: str) -> _Merit:
        rows = tables[mark]
        body = [] if mark == " " and is_prose else bodies[mark]
        width = len(body[0]) if body else 0
        split_lines = sum(len(cells) > 1 for cells in rows) if mark != " " else 0
        return _Merit(
            known_names=max(map(score, rows), default=0),
            has_header=any(len(cells) == width > 2 and not _figures([cells]) for cells in rows),
            figures=_figures(body),
            split_lines=split_lines,
            is_rare_in_values=split_lines > 0 and mark != ",",
        )

    return max((mark for mark in SEPARATORS if 4 * len(bodies[mark]) >= longest), key=merit)


def _split(lines: list[str], mark: str) -> list[list[str]]:
    """Each line by itself, so that a stray quotation mark spoils only one."""
    rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines]
    rows = [[cell.strip() for cell in cells] for cells in rows]
    if mark != " ":
        return rows
    # Spaces stand within names too, so they part only what no other separator does.
    return [cells for cells in rows if not any(map(_holds_a_separator, cells))]


def _holds_a_separator(cell: str) -> bool:
    return any(mark in cell for mark in SEPARATORS) and not (" " in cell or FIGURE.fullmatch(cell))


def _body(rows: list[list[str]]) -> list[list[str]]:
    """Those with figures, of the width that holds most."""
    by_width = defaultdict(list)
    for cells in rows:
        if len(cells) > 1 and _figures([cells]):
            by_width[len(cells)].append(cells)
    return max(by_width.values(), key=_figures, default=[])


def _figures(rows: list[list[str]]) -> int:
    return sum(bool(FIGURE.fullmatch(cell)) for cells in rows for cell in cells)


def rows_of(file: Path, text: str, separator: str) -> list[Row]:
    has_odd_quote = text.count('"') % 2
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    line = 1
    for cells in reader:
        more_lines = reader.line_num - line
        if more_lines > 10 or (more_lines and has_odd_quote and separator in "".join(cells)):
            raise refusal(
                "open_quote", f"{file}, row {line}: a quotation mark is never closed. Remove it."
            )
        rows.append(Row(line, [sys.intern(cell.strip()) for cell in cells]))
        line = reader.line_num + 1
    return rows
