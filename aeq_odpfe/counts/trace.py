"""How a row's value came about, in the words of the user's file."""

from typing import NamedTuple

from ..core.arrays import Array
from ..tables.table import Table
from ..tables.values import tidied

SHOWN = 4  # of the values that were merged


class Trace(NamedTuple):
    rows: list[int]  # as the user sees them
    as_written: str  # where it was counted
    steps: str  # what was done to the value


def trace_of(table: Table, row: int, column: str, value: float) -> Trace:
    """`value` is that of `column`, when all is done."""
    cells = []
    for ours, place in table.places.items():
        is_value = ours in table.known and table.known[ours].holds == "quantity"
        if not is_value and (cell := tidied(table.rows[row].cell(place))) != "":
            shown = cell[:40] if isinstance(cell, str) else f"{cell:.10g}"
            cells.append(f"{table.header[place]} {shown}")

    name = table.header[table.places[column]] if column in table.places else column
    name = table.notes[f"{column} from"][row] if f"{column} from" in table.notes else name
    factor = table.factors.get(column, 1.0)
    mergings = table.notes["steps"][row] if "steps" in table.notes else ()
    steps = [f"{each.how} of {_first_values(each.parts)}" for each in mergings]
    if len(steps) > 1:
        steps[0] += " on the first day"
    steps = steps or [number_text(value / factor)]
    if factor != 1:
        steps.append(f"times {factor:g}")
    return Trace(table.source_rows(row), ", ".join(cells), f"{name}: {'; '.join(steps)}")


def _first_values(values: Array) -> str:
    shown = ", ".join(map(number_text, values[:SHOWN]))
    return f"{shown} and {len(values) - SHOWN:,} more" if len(values) > SHOWN else shown


def number_text(value: float) -> str:
    return f"{value:.10g}" if abs(value) < 1 else f"{round(value, 2):.10g}"
