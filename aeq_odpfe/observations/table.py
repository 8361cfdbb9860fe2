"""A user's table with our column names, whose values are checked as they are read."""

import math
import re
import unicodedata
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Findings, InputError, nearest, some
from ..model import Array
from ..settings import Settings
from .sources import read_sheet

# Our names, and what other tools call the same thing. Ours win where a table has both.
NUMBERS = {
    "link_id": ["link"],
    "from_node": ["from_node_id", "a_node"],
    "via_node": ["via_node_id"],
    "to_node": ["to_node_id", "b_node"],
    "from_link": ["from_link_id"],
    "to_link": ["to_link_id"],
    "zone": ["zone_id"],
    "origin": ["o_zone_id"],
    "destination": ["d_zone_id"],
    "direction": ["dir"],
    "count": ["obs_volume", "volume", "trips"],
    "std": [],
    "production": ["productions"],
    "attraction": ["attractions"],
    "from_length": [],
    "to_length": [],
    "share": [],
}
WORDS = {
    **dict.fromkeys(["station", "screenline", "class", "name", "bound", "units"], list[str]()),
    **dict.fromkeys(["sector", "from_sector", "to_sector", "measurement_type"], list[str]()),
    "hold_out": ["held_out"],
    "upper_bound_flag": [],
}
COLUMNS = NUMBERS | WORDS
BLANKS = {"", "-", "–", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
YES_NO = dict.fromkeys(["1", "true", "yes", "y", "x", "t"], 1.0)
YES_NO |= dict.fromkeys(["", "0", "false", "no", "n", "f"], 0.0)


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{groups} '’]\d{{3}})+|[1-9]\d?([{groups}]\d\d)+[{groups}]\d{{3}}"
    return re.compile(rf"[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?")


PATTERNS = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}


def _key(name: Any) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _is_comment(row: list[Any]) -> bool:
    return str(row[0]).startswith("#") and not any(re.fullmatch(r"[\d.,]+", str(c)) for c in row)


def _plain(cell: Any) -> Any:
    """For numbers and keywords, which may be typed with a true minus or full-width digits."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-") if isinstance(cell, str) else cell


def _tidy(cell: Any) -> Any:
    """Numbers stay numbers, blanks become '' and the rest plain text."""
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, int | float | np.number):
        return "" if cell != cell else cell
    text = "" if cell is None else unicodedata.normalize("NFC", str(cell))
    text = re.sub("[\u200b\u200e\u200f\u2060]", "", text).replace("\u00a0", " ").strip()
    text = re.sub(r'^="(.*)"$|^\'([^\']*)\'?$', lambda m: m[1] or m[2] or "", text)  # kept as text
    return "" if text.casefold() in BLANKS else text


class Table:
    def __init__(self, source: Any, folder: Path | None, s: Settings, found: Findings) -> None:
        mapped = s.columns or {}
        for ours in {*mapped} - {*COLUMNS}:
            raise InputError(f"--columns: we have no column '{ours}'. {nearest(ours, COLUMNS)}")
        names = {c: [mapped.get(c, c), c, *others] for c, others in COLUMNS.items()}
        known = {_key(name) for choices in names.values() for name in choices}
        sheet = read_sheet(source, folder, lambda row: len(known & {*map(_key, row)}), s.encoding)
        self.name, self.found = sheet.name, found
        self._complaints: dict[tuple[bool, str], list[int]] = defaultdict(list)
        if sheet.note:
            found.warnings.append(sheet.note)
        if not sheet.rows:
            raise InputError(f"{self.name} is empty. It needs a header, and a row for each value.")
        (_, self.header), *rows = sheet.rows
        keys = [_key(name) for name in self.header]
        while keys and not keys[-1]:
            keys.pop()
        rows = [(n, row) for n, row in rows if row != self.header and not _is_comment(row)]
        if long := [
            n for n, row in rows if any(_tidy(cell) != "" for cell in row[len(self.header) :])
        ]:
            raise InputError(
                f"{self.name}, row {some(long)}: more values than the header has names. Put quotes "
                "around values that hold the separator, such as numbers with a comma."
            )
        self.rows = np.array([n for n, _ in rows], int)
        self._cells: dict[str, list[Any]] = {}
        taken = {_key(theirs): ours for ours, theirs in mapped.items()}
        self.mapped = {ours for key, ours in taken.items() if key in keys}
        for ours, choices in names.items():
            fitting = [k for k in map(_key, choices) if k in keys and taken.get(k, ours) == ours]
            if fitting and keys.count(fitting[0]) > 1:
                raise InputError(f"{self.name} has two columns named '{ours}'. Remove one.")
            if fitting:
                at = keys.index(fitting[0])
                self._cells[ours] = [_tidy(row[at]) if at < len(row) else "" for _, row in rows]
                if ours in NUMBERS:
                    self._cells[ours] = list(map(_plain, self._cells[ours]))
        self.keep(
            np.array([any(c[i] != "" for c in self._cells.values()) for i in range(len(rows))])
        )
        self.decimal = s.decimal or self._decimal_mark(sheet.point_is_likely)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    def keep(self, mask: Array) -> None:
        at = np.flatnonzero(mask)
        self.rows, self._cells = (
            self.rows[at],
            {k: [v[i] for i in at] for k, v in self._cells.items()},
        )

    def fill_within(self, groups: list[str], columns: list[str]) -> None:
        """What a group of rows states once holds for its blanks too, if it has but one count."""
        members = defaultdict(list)
        for i, group in enumerate(groups):
            members[group.casefold()].append(i)
        for rows in members.values():
            if len({self._cells["count"][i] for i in rows} - {""}) == 1:
                for cells in (self._cells[column] for column in columns if column in self):
                    stated = {cells[i] for i in rows} - {""}
                    for i in rows if len(stated) == 1 else []:
                        cells[i] = next(iter(stated))

    def require(self, *choices: list[str]) -> None:
        """One of these sets of columns."""
        if not any(all(column in self for column in choice) for choice in choices):
            raise InputError(
                f"{self.name} needs the columns {'; or '.join(map(', '.join, choices))}. It has: "
                f"{some(filter(None, self.header), 20)}. Rename them, or map them with --columns."
            )

    def _decimal_mark(self, point_is_likely: bool) -> str:
        votes, doubtful = {"point": 0, "comma": 0}, None
        for column in (c for c in NUMBERS if c in self):
            texts = [
                (n, c)
                for n, c in zip(self.rows, self._cells[column], strict=True)
                if isinstance(c, str) and c
            ]
            if texts and column not in ("count", "std", "production", "attraction"):
                for mark, zeros in ("point", ".000"), ("comma", ",000"):  # ids written as 12.000
                    votes[mark] += all(cell.endswith(zeros) for _, cell in texts)
            for row, cell in texts:
                if "." in cell or "," in cell:
                    marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)]
                    if len(marks) == 1:
                        votes[marks[0]] += 1
                    elif marks:
                        doubtful = doubtful or (row, cell)
        if doubtful and (all(votes.values()) or not (any(votes.values()) or point_is_likely)):
            raise InputError(
                f"{self.name}, row {doubtful[0]}: '{doubtful[1]}' may hold a decimal mark or a "
                "thousands separator. Say which with --decimal point or --decimal comma."
            )
        return max(votes, key=lambda mark: votes[mark])

    def _as_number(self, cell: Any) -> float | None:
        if not isinstance(cell, str):
            return float(cell)
        if not PATTERNS[self.decimal].fullmatch(cell):
            return None
        cell = re.sub("[ '’,]" if self.decimal == "point" else "[ '’.]", "", cell)
        return float(cell.replace(",", "."))

    def numbers(self, column: str, *, whole: bool = False) -> Array:
        """Zero or more; NaN where blank or faulty."""
        values = np.full(len(self), np.nan)
        for i, cell in enumerate(self._cells.get(column, [])):
            value = self._as_number(cell)
            if cell == "":
                continue
            if value is None or not abs(value) < 1e15 or (whole and value % 1):
                kind = "a whole number" if whole else f"a number with a decimal {self.decimal}"
                self.error(
                    i, f"{column} '{str(cell)[:40]}' is not {kind}. Correct it, or remove the row."
                )
            elif value < 0:
                self.error(
                    i, f"{column} is negative. Correct it, or leave it blank if it is missing."
                )
            else:
                values[i] = value
        return values

    def words(self, column: str) -> list[str]:
        """As text, with 12.0 and 12 the same."""
        cells = self._cells.get(column, [""] * len(self))
        return [re.sub(r"^([+-]?\d+)[.,]0+$", r"\1", str(cell)) for cell in cells]

    def choice(self, column: str, meanings: dict[str, float], allowed: str) -> Array:
        words = self.words(column)
        values = np.array([meanings.get(_plain(word).casefold(), math.nan) for word in words])
        for i in np.flatnonzero(np.isnan(values)):
            self.error(i, f"{column} '{words[i][:40]}' is unknown. Write {allowed}.")
        return values

    def is_blank(self, column: str) -> Array:
        return np.array([word == "" for word in self.words(column)], bool)

    def error(self, i: Any, message: str) -> None:
        self._complaints[True, message].append(self.rows[i])

    def warn(self, i: Any, message: str) -> None:
        self._complaints[False, message].append(self.rows[i])

    def is_faulty(self) -> Array:
        return np.isin(
            self.rows, [n for (bad, _), rows in self._complaints.items() if bad for n in rows]
        )

    def __enter__(self) -> "Table":
        return self

    def __exit__(self, *_: object) -> None:
        """Hand over the complaints, one line for all rows with the same."""
        for (bad, message), rows in sorted(self._complaints.items(), key=lambda item: item[1][0]):
            rows = sorted({*rows})
            line = f"{self.name}, row{'s' * (len(rows) > 1)} {some(rows)}: {message}"
            (self.found.errors if bad else self.found.warnings).append(line)
