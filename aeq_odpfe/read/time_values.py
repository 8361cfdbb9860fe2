"""The values of a table of travel times: their column, their unit, and which are missing."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.options import ReadingSettings, Settings
from .columns import TIME_NAMES
from .filters import filtered_columns
from .table import SAMPLE, Table
from .times import DAY_FIRST, HOUR, moment_of
from .values import as_number, as_word, header_key, is_figure, tidied

MODEL_UNIT = "the unit of the time field"
MINUTES = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
KILOMETRES = {"km/h": 1.0, "mph": 1.609344, "m/s": 3.6}  # in an hour, at a speed of 1
SPEEDS = {"speed_mph": "mph", "speed_kmh": "km/h", "speed_mps": "m/s", "speed": "km/h"}
UNIT_OF = {"seconds": "seconds", "minutes": "minutes"} | SPEEDS
TIMES = "leg_time", "journey_time", "seconds", "minutes", "travel_time"
# By our column and its unit: the header keys that tell of a layout which has it so. They are those
# of NPMRDS and other downloads from RITIS, of New York's feed, and of TomTom's statistics.
IN_MILES = {"tmccode", "measurementtstamp", "xdid", "linkpoints"}
LAYOUTS = {
    ("speed", "mph"): IN_MILES,
    ("travel_time", "seconds"): IN_MILES | {"harmonicaveragespeed"},
}
CLOCKS = re.compile(".*(stamp|datetime|asof)|(start)?time|hour(ofday)?")  # as header keys
DURATION = re.compile(r"\d+(:[0-5]\d){1,2}(\.\d+)?|\d+(\.\d+)? ?(s|min)")


@dataclass(frozen=True)
class TimeColumn:
    """The column of a table that holds its times or speeds."""

    name: str  # ours
    unit: str
    is_guess: bool  # neither the user, nor the header, nor the layout has stated the unit

    @property
    def is_speed(self) -> bool:
        return self.unit in KILOMETRES

    @classmethod
    def of(cls, table: Table, settings: ReadingSettings) -> "TimeColumn":
        """Return the column that the user has named, or else the likeliest. For a vendor's lines
        or codes, a speed in a sure unit goes before a time, as it also holds for a part of them."""
        present = [name for name in (*TIMES, *SPEEDS, "time") if name in table]
        present = [name for name in present if name in table.renamed or not _is_least(table, name)]
        named = [name for name in present if name in table.renamed]
        filled = [name for name in present if not table.is_blank(name).all()]
        columns = [cls._called(name, table) for name in named or filled or present]
        if (table.sheet.lines or settings.station_field) and table.is_blank("link_id").all():
            columns.sort(key=lambda column: column.is_guess or not column.is_speed)
        return columns[0] if columns else cls("travel_time", MODEL_UNIT, is_guess=False)

    @classmethod
    def _called(cls, name: str, table: Table) -> "TimeColumn":
        """Return one of our columns, with the unit that the user, its header or the layout
        gives it."""
        key = header_key(table.header[table.places[name]])
        # --columns may give one column two of our names, for its meaning and for its unit.
        stated = [unit for ours, unit in UNIT_OF.items() if ours in table.renamed]
        unit = UNIT_OF.get(name) or next(iter(stated + _units_named(key)), MODEL_UNIT)
        if name in table.renamed:
            return cls(name, unit, is_guess=False)
        for (ours, its_unit), signs in LAYOUTS.items():
            if ours == name and signs.intersection(map(header_key, table.header)):
                return cls(name, its_unit, is_guess=False)
        return cls(name, unit, is_guess=name == "speed")

    def read(self, table: Table) -> tuple["TimeColumn", Array]:
        """Return the column and its values, with NaN for those that are missing. Vendors mark them
        by a star, a zero or a negative number. Times such as 4:35 or 275s become seconds."""
        words = table.words(self.name)
        distinct = set(words) - {""}
        if self.name in TIMES and distinct and all(map(DURATION.fullmatch, distinct)):
            with_hours = ["0:" * (word.count(":") == 1) + word for word in words]
            table.fill(self.name, pd.to_timedelta(with_hours).total_seconds())
            return replace(self, unit="seconds").read(table)
        marks = {word for word in distinct if (as_number(word, table.decimal) or 0) < 0} | {"*"}
        for row, word in enumerate(words):
            if word in marks:
                table.put(row, self.name, "")
        values = table.numbers(self.name)
        if self.name == "time" and self.name not in table.renamed:
            _ask_about_hours(table, values)
        return self, np.where(values > 0, values, np.nan)


def skip_invalid_rows(table: Table) -> None:
    """Skip the rows whose status is a negative number, by which a feed marks a dead sensor."""
    is_invalid = [status.startswith("-") and is_figure(status) for status in table.words("status")]
    table.skip(np.array(is_invalid, bool), "switched_off", "its status switches this row off")


def _is_least(table: Table, name: str) -> bool:
    """Return whether the min in a column's header is a minimum, as it has a max beside it."""
    key = header_key(table.header[table.places[name]])
    return key.endswith("min") and table.sheet.place_of(key[:-3] + "max") is not None


def heed_the_clock(table: Table, column: TimeColumn, settings: Settings) -> None:
    """Report rows from more hours of the day than the matrix covers, since they would all be
    averaged. They are refused if they are to calibrate the times. --where settles it."""
    chosen = set(map(header_key, filtered_columns(settings.where)))
    clocks = [at for at, name in enumerate(table.header) if CLOCKS.fullmatch(header_key(name))]
    clocks = [at for at in clocks if at != table.places.get(column.name)]
    is_chosen = any(header_key(table.header[at]) in chosen for at in clocks)
    if is_chosen or settings.periods or not settings.period_hours:
        return
    sample = np.random.default_rng(0).permutation(len(table))[:SAMPLE]
    for place in clocks:
        words = {as_word(tidied(table.rows[row].cell(place))) for row in sample} - {""}
        are_hours = all(map(str.isdigit, words))
        clock = {moment_of(word + ":00" * are_hours, DAY_FIRST)[1] for word in words}
        hours = len({seconds // HOUR for seconds in clock if seconds is not None})
        if hours > settings.period_hours + 1:
            name = table.header[place]
            (table.findings.ask if settings.calibrate_times else table.findings.warn)(
                "hours_averaged",
                f"{table.name} has rows from {hours} hours of the day, and the matrix covers "
                f'{settings.period_hours:g}. Keep its period, as with --where "{name}='
                f'{"7..8" if are_hours else "07:00..07:59"}", or average them '
                f'all with --where "{name}=*".',
            )
            return


def _units_named(key: str) -> list[str]:
    """Return the unit of time that a header's key ends in, if it does."""
    return [
        unit
        for unit, words in TIME_NAMES.items()
        if re.search(f"(^|time|leg|link|total|journey)({'|'.join(words)})$", key)
    ]


def _ask_about_hours(table: Table, values: Array) -> None:
    """Ask whether a column `time` holds travel times, if it has the same few whole numbers again
    and again, as hours of the day are, and another column of numbers goes unread."""
    stated = values[~np.isnan(values)]
    if (stated % 1).any() or 2 * len(np.unique(stated)) > len(stated):
        return
    for place in table.unread:
        if all(is_figure(row.cell(place)) for row in table.rows[:SAMPLE] if row.cell(place)):
            ours, other = table.header[table.places["time"]], table.header[place]
            table.findings.ask(
                "time_of_day",
                f"{table.name}: '{ours}' may be the time of day. Name the column of values, as "
                f"with --columns speed={other} for km/h, speed_mph={other} or seconds={other}, or "
                f"else with --columns travel_time={ours}.",
            )
            return
