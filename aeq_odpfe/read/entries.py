"""The record of one observation, and the reading of the columns that all kinds of observation
share."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import did_you_mean
from ..core.network import Model, Sectors
from ..core.options import Settings
from .table import YES_NO, Table, offer_of_values
from .values import tidied

SIGNS = {"": 0.0, "upper": 1.0, "max": 1.0, "lower": -1.0, "min": -1.0}
IS_PCE = {"vehicles": 0.0, "veh": 0.0, "pce": 1.0, "pcu": 1.0}
ALL_CLASSES = "all"
WHOLE_DAY = {"all", "daily"}
SEPARATORS = r"\s*[+,;|]\s*"
SHOWN = 4  # of the values that were merged


class Sum(Enum):
    """What an observation adds up. `assembly.py` turns each into rows of the problem."""

    ARCS = auto()  # flows; a term is an arc
    TURNS = auto()  # flows; a term is a turn or a pair of arcs, as `core/turns.py` has them
    ORIGINS = auto()  # trips; a term is a zone
    DESTINATIONS = auto()
    SECTOR_PAIRS = auto()  # trips; a term is from_sector x the number of sectors + to_sector
    ZONE_PAIRS = auto()  # trips; a term is origin x the number of zones + destination
    LENGTHS = auto()  # trips; the one term is a band, from its start up to its end
    LENGTH_SHARES = auto()  # the same, as a share of all trips


@dataclass(eq=False)
class Entry:
    """One observation, from the moment that its row is read until it is a row of `Observations`.

    `row_entries` fills in what the row says and where it came from. The reader of its kind of table
    then adds what it observes.
    """

    # What the row says.
    row: int  # its place in the table
    count: float  # NaN where it is blank or faulty
    std: float  # NaN if it is not stated
    sign: float  # 1 for an upper bound, -1 for a lower one, and else 0
    station: str
    screenline: str
    classes: str  # as the results name them
    periods: str  # as the results name them, and blank for all
    all_day: Array  # by class: 1, the PCE, or 0 if the class is not counted
    in_period: Array  # by period
    weights: Array  # by class: `all_day`, but 0 in the other periods
    in_pce: bool
    held_out: bool  # the user has marked it so
    record: float = 0.0  # in a sample: what one trip that was seen adds to the count
    guess_error: float = 0.0  # of a part of the count that was filled in
    # Where it came from, for messages and the account.
    table: str = ""  # the option that named its file
    settings: Settings = Settings()  # by which the file was read
    source: str = ""  # the file and the row
    file_rows: list[int] = field(default_factory=list)  # numbered as the user sees them
    as_written: str = ""  # the cells that say where it was counted
    steps: str = ""  # what was done to the value
    # What it observes.
    kind: str = ""  # as the results name it
    site: str = ""
    sums: Sum = Sum.ARCS
    terms: list[Any] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)  # of a time: the part of each term's
    default_station: str = ""
    link_id: float = np.nan  # of a count on one link
    direction: float = np.nan
    # What the checks decide.
    is_in_doubt: bool = False  # its rows have a fault, or the unit of its speed is a guess
    is_held_out: bool = False  # with the rest of its station
    is_suspect: bool = False  # a time so far from the model's that it is set aside

    @property
    def station_or_site(self) -> str:
        """Return the name of the station that the entry belongs to, and is held out with. Without a
        stated or a default station, each site is a station of its own."""
        return self.station or self.default_station or f"{self.kind} {self.site}"


@dataclass(frozen=True)
class Context:
    """All that the reader of a table of observations may need besides the table."""

    model: Model
    settings: Settings  # with the table's own options in place of the run's
    sectors: Sectors | None
    option: str = ""  # that named the table
    earlier: list[Entry] = field(default_factory=list)  # from the tables that were read before


def row_entries(table: Table, context: Context, column: str = "count") -> list[Entry]:
    """Return an entry for each row of the table, with its value, class, period and the like, but no
    site yet. `column` holds the observed value. Faults are reported to the table."""
    model = context.model
    counts = table.numbers(column)
    std = table.numbers("std")
    table.error(
        std == 0, "zero_std", "std is zero. Give a small standard error instead, or leave it blank."
    )
    sign = np.nan_to_num(table.choice("bound", SIGNS, "upper, lower or nothing"))
    sign[table.choice("upper_bound_flag", YES_NO, "true or false") == 1] = 1
    is_pce = IS_PCE | {"": float(context.settings.units == "pce")}
    in_pce = table.choice("units", is_pce, "vehicles or pce") == 1
    held_out = table.choice("hold_out", YES_NO, "yes or no") == 1
    stations = table.words("station")
    screenlines = table.words("screenline")
    periods = list(_periods(table, model))
    period_of_class = model.period_of_class
    pce = np.where(in_pce[:, None], model.pce, 1.0)
    return [
        Entry(
            row=row,
            count=counts[row],
            std=std[row],
            sign=sign[row],
            station=stations[row],
            screenline=screenlines[row],
            classes=label,
            periods=periods[row][0],
            all_day=is_counted * pce[row],
            in_period=periods[row][1],
            weights=is_counted * pce[row] * periods[row][1][period_of_class],
            in_pce=in_pce[row],
            held_out=held_out[row],
            table=context.option,
            settings=context.settings,
            source=f"{table.name}, row {table.row_numbers[row]}",
            file_rows=table.source_rows(row),
            as_written=_as_written(table, row),
            steps=_steps(table, row, column, counts[row]),
        )
        for row, (label, is_counted) in enumerate(_classes(table, model))
    ]


def filled_row_entries(table: Table, context: Context, column: str = "count") -> list[Entry]:
    """Return the `row_entries` that have a value, and warn of the rows that have none."""
    is_blank = table.is_blank(column)
    table.warn(is_blank, "blank_value", f"the {column} is blank, so the row is skipped.")
    return [entry for entry in row_entries(table, context, column) if not is_blank[entry.row]]


def file_rows_of(entries: list[Entry]) -> list[int]:
    """Return the numbers of all the file's rows behind the entries, for an entry that merges
    them."""
    return [number for entry in entries for number in entry.file_rows]


def _periods(table: Table, model: Model) -> Iterator[tuple[str, Array]]:
    """Yield for each row a label for its periods, and by period whether the row covers it."""
    names = np.array([period.name for period in model.periods] or [""])
    known = [name.casefold() for name in names]
    for row, word in enumerate(table.words("period")):
        parts = set(re.split(SEPARATORS, word.casefold())) - {""}
        unknown = parts - set(known)
        for part in sorted(unknown if parts - WHOLE_DAY else ()):
            table.error(
                row,
                "unknown_period",
                f"there is no period '{part}'. {did_you_mean(part, known)} A blank is the whole "
                f"day, and am+pm two periods. Or {offer_of_values('period', word)}.",
            )
        is_in = np.array([name in parts for name in known]) | bool(unknown or not parts)
        yield "" if is_in.all() else "+".join(names[is_in]), is_in


def _classes(table: Table, model: Model) -> Iterator[tuple[str, Array]]:
    """Yield for each row a label for its classes, and by class of the model 1 if the row counts it
    and else 0."""
    words = [word.casefold() for word in table.words("class")]
    names = _names_of_classes(table, model, used=set(words))
    known = sorted(set().union(*names))
    everything = np.ones(len(names))
    for row, word in enumerate(words):
        if word in ("", ALL_CLASSES) and word not in known:
            yield ALL_CLASSES, everything
            continue
        parts = {word} if word in known else set(re.split(SEPARATORS, word)) - {""}
        for part in sorted(parts - set(known)):
            remedy = f"{did_you_mean(part, known)} Or {offer_of_values('class', word)}."
            table.error(row, "unknown_class", f"there is no class '{part}'. {remedy}")
        is_counted = np.array([bool(parts & aliases) for aliases in names], float)
        yield "+".join(sorted(parts)), is_counted if is_counted.any() else everything


def _names_of_classes(table: Table, model: Model, used: set[str]) -> list[set[str]]:
    """Return by class the names that a table may give it. `used` are the names in the table. If the
    table and the model have one class each under different names, the user is asked whether they
    are the same."""
    names = [{users.name.casefold(), users.core.casefold()} for users in model.classes]
    if model.periods:  # a class may go by its name in any period
        by_day = list(zip(names, model.classes, strict=True))
        names = [
            set().union(*(aliases for aliases, other in by_day if other.of_day == users.of_day))
            for users in model.classes
        ]
    taken = {"", ALL_CLASSES, *names[0], *map(str.casefold, model.source.other_cores)}
    if all(aliases == names[0] for aliases in names) and len(used) == 1 and not used & taken:
        only = model.classes[0].name
        table.findings.ask(
            "other_class",
            f"{table.name} has the class '{min(used)}', and the model only "
            f"'{only}'. If they are the same traffic, give --values class:{min(used)}={only}.",
            ids=used,
        )
        names = [aliases | used for aliases in names]
    return names


def _as_written(table: Table, row: int) -> str:
    """Return the row's cells other than its values, in the words of the user's file."""
    cells = []
    for ours, place in table.places.items():
        is_value = ours in table.known and table.known[ours].holds == "quantity"
        if not is_value and (cell := tidied(table.rows[row].cell(place))) != "":
            shown = cell[:40] if isinstance(cell, str) else f"{cell:.10g}"
            cells.append(f"{table.header[place]} {shown}")
    return ", ".join(cells)


def _steps(table: Table, row: int, column: str, value: float) -> str:
    """Return in words how the row's final `value` came from the file, as "volume: sum of 3, 4;
    times 2"."""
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
    return f"{name}: {'; '.join(steps)}"


def _first_values(values: Array) -> str:
    shown = ", ".join(map(number_text, values[:SHOWN]))
    return f"{shown} and {len(values) - SHOWN:,} more" if len(values) > SHOWN else shown


def number_text(value: float) -> str:
    """Return a number as text for a message, with at most two decimals unless it is below 1."""
    return f"{value:.10g}" if abs(value) < 1 else f"{round(value, 2):.10g}"
