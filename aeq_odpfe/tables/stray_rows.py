"""Rows that stand in a table without being of it: its totals, and notes below it."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from ..core.arrays import Array
from .sheet import Column, Row
from .values import COMMA, POINT, Cell, as_number, tidied

SAMPLE = 1000
# How totals begin in some languages. The figures have to agree too.
TOTAL = re.compile(
    r"(grand|sub)?\W*(tota|sum|gesamt|i alt|yhteen|razem|celkem|итого|合计|合計)", re.I
)


def stray_rows(
    cells: dict[str, list[Cell]], rows: list[Row], known: dict[str, Column], decimal: str
) -> dict[int, str]:
    """The reason for each. `cells` are those of the known columns."""
    quantities = [name for name in cells if known[name].holds == "quantity" and name != "std"]
    labels = [cells[name] for name in cells if known[name].holds != "quantity"]
    reasons = dict.fromkeys(_notes_below(rows), "this row is a note")
    if odd := _odd_rows(rows, labels):
        numbers = [[as_number(cell, decimal) for cell in cells[name]] for name in quantities]
        values = np.array(numbers, float).reshape(-1, len(rows)).T
        reasons |= dict.fromkeys(_totals(values, odd), "this row is a total of others")
    return reasons


def _odd_rows(rows: list[Row], labels: list[list[Cell]]) -> list[int]:
    """Those that do not look like observations. `labels` are the columns that hold no quantity."""
    odd: Iterable[int] = range(len(rows))
    # Ids and coordinates are numbers in every row that is an observation.
    ids = [column for column in labels if _is_mostly_numbers(column[:SAMPLE])]
    for column in ids:
        odd = [row for row in odd if not _is_number(column[row])]
    if not ids:
        odd = [row for row in odd if any(TOTAL.match(str(column[row])) for column in labels)]
    # Summing every column gives a last row whose ids are numbers too.
    last = [len(rows) - 1] if rows and TOTAL.match(str(rows[-1].cell(0))) else []
    return sorted({*odd, *last})


def _is_number(cell: Cell) -> bool:
    return any(as_number(cell, mark) is not None for mark in (POINT, COMMA))


def _is_mostly_numbers(cells: list[Cell]) -> bool:
    numbers = sum(map(_is_number, cells))
    return numbers > 0 and 2 * numbers >= len(cells) - 1


def _totals(values: Array, odd: list[int]) -> Iterator[int]:
    """Those of the `odd` rows that add up all the others, or those since the last odd one."""
    plain = np.nan_to_num(values)
    plain[odd] = 0
    so_far = np.cumsum(plain, axis=0)
    for before, row in pairwise([-1, *odd]):
        is_given = ~np.isnan(values[row])
        sums = [so_far[-1]] if len(values) - len(odd) > 1 else []
        if row - before > 2:
            sums.append(so_far[row] - so_far[before] * (before >= 0))
        if values[row, is_given].any() and any(
            np.allclose(values[row, is_given], total[is_given], rtol=1e-6, atol=1) for total in sums
        ):
            yield row


def _notes_below(rows: list[Row]) -> Iterator[int]:
    """The last rows, as long as each is one cell with several words, below a wider row."""
    filled = ([cell for cell in map(tidied, row.cells) if cell != ""] for row in reversed(rows))
    notes: list[int] = []
    for number, cells in enumerate(filled, 1):
        if len(cells) > 1:
            yield from notes
        if len(cells) > 1 or not re.search(r"[^\W\d]{2}.*[ :]", str(cells[0])):
            return
        notes.append(len(rows) - number)
