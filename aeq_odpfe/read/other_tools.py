"""The text files in which Visum and SUMO, Emme and the TNTP collection keep a matrix."""

import csv
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import product, takewhile
from pathlib import Path

from ..core.errors import refusal
from ..core.files import decode
from ..core.limits import MAX_FILE_BYTES, refuse_if_over
from .sheet import Row, Sheet

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
PAIR = re.compile(rf"(\d+)\s*:\s*({NUMBER})")
VISUM_FORMAT = r"\$[OVES][MNR]*\b"
VISUM_ROW_TOTAL = re.compile(rf"\*\s*Obj\w*\s+\d+\s+Sum\w*\s*=\s*({NUMBER})$")
VISUM_ENDS = {"FROMZONENO": "origin", "VONBEZNR": "origin"}
VISUM_ENDS |= {"TOZONENO": "destination", "NACHBEZNR": "destination"}
HEADER = ["origin", "destination", "trips"]
Lines = list[tuple[int, str]]  # each with its number
Rows = Iterator[Row]  # the header, and then the cells


def as_trip_list(file: Path, encoding: str | None) -> Sheet | None:
    """Return a matrix file of Visum, SUMO, Emme or TNTP as a sheet of origin, destination and
    trips. For any other file, return None."""
    with file.open("rb") as stream:
        start = stream.read(100_000).replace(b"\0", b"").decode("ascii", errors="ignore")
    if re.match(r".{0,4}\$B[IKL]", start, re.DOTALL):
        raise refusal(
            "unsupported_format",
            f"{file} is a binary Visum matrix. Save it in the format $O, or as OMX.",
        )
    tool = next((tool for tool, (sign, _) in FORMATS.items() if re.search(sign, start)), None)
    if tool is None:
        return None
    _, read = FORMATS[tool]
    refuse_if_over(file, file.stat().st_size, MAX_FILE_BYTES, "bytes")
    lines = [line.strip() for line in decode(file, encoding).text.splitlines()]
    try:
        header, *rows = read([(number, line) for number, line in enumerate(lines, 1) if line])
        if not rows:
            raise ValueError("it lists no cells")
    except (ValueError, IndexError) as error:
        cause = "it ends too soon" if isinstance(error, IndexError) else error
        raise refusal(
            "unreadable_matrix",
            f"{file} looks like a matrix of {tool}, but {cause}. Export it as OMX, or as a "
            "table of origin, destination and trips.",
        ) from None
    return Sheet(str(file), header=header.cells, rows=rows, is_text=True)


def _figure(number: int, word: str) -> float:
    """Return a word as a float. `number` is that of its line, for the message if it is no
    number."""
    if not re.fullmatch(f"{NUMBER}|nan", word, re.IGNORECASE):
        raise ValueError(f"'{word[:40]}' in line {number} is no number")
    return float(word)


def _pairs(number: int, text: str) -> list[tuple[str, str]]:
    """Return the destinations of one origin with their trips, from text like 20: 400.0; 30:
    240.0."""
    if PAIR.sub("", text).strip(" ;\t"):
        raise ValueError(f"line {number} is not a list of zones and trips")
    return PAIR.findall(text)


def _check_total(number: int, stated: str, parts: list[str], factor: float = 1) -> None:
    """Raise an error unless the `parts` add up to the total that line `number` has `stated`.

    Each figure may have been rounded, and the total may include the file's `factor`. Some programs
    state zero for a total that they do not know.
    """

    def last_digit(figure: str) -> float:
        return 10.0 ** int(Decimal(figure).as_tuple().exponent)

    parts = [part for part in parts if part.lower() != "nan"]
    total = sum(map(float, parts))
    rounding = min(map(last_digit, set(parts)), default=0) * min(len(parts) ** 0.5, len(parts) / 2)
    slack = last_digit(stated) / 2 + rounding + 1e-4 * total
    if float(stated) and min(abs(float(stated) / by - total) for by in (1, factor or 1)) > slack:
        raise ValueError(
            f"line {number} states {float(stated):,.10g} trips, and its cells add up to "
            f"{total:,.10g}. If it was not cut short, correct that total"
        )


def _tntp(lines: Lines) -> Rows:
    """Yield the header and the cells of a TNTP file, which lists each origin's destinations."""
    yield Row(0, HEADER)
    origin = ""
    all_trips = []
    for number, line in lines:
        if start := re.match(r"origin\s*(\d+)", line, re.IGNORECASE):
            origin, line = start[1], line[start.end() :]
        for destination, trips in () if line.startswith(("<", "~")) else _pairs(number, line):
            all_trips.append(trips)
            yield Row(number, [origin, destination, float(trips)])
    for number, line in lines:
        if stated := re.fullmatch(rf"<TOTAL OD FLOW>\s*({NUMBER})", line):
            _check_total(number, stated[1], parts=all_trips)


def _emme(lines: Lines) -> Rows:
    """Yield the header and the cells of an Emme batch file that holds one full matrix."""
    headers = [line for _, line in lines if re.match(r"a\s", line)]
    if len(headers) != 1 or not re.match(r"a\s+(matrix\s*=\s*)?mf", headers[0]):
        raise ValueError("it does not hold just one full matrix")
    if _emme_default(headers[0]):
        raise ValueError("its default value is not zero")
    yield Row(0, HEADER)
    cells = [(number, line) for number, line in lines if not re.match(r"[adt]\s|[c/]", line)]
    if cells and re.fullmatch(r"all\s+all\s*:?\s*0*\.?0+\.?", cells[0][1]):
        del cells[0]  # it only clears the matrix
    for number, line in cells:
        if re.search(r"\b(all|g[a-z]\d+)\b", line):
            raise ValueError(f"line {number} gives trips to all zones or a group, and not to each")
        origin, *rest = line.split()
        if not rest:
            raise ValueError(f"line {number} has an origin and no trips")
        for destination, trips in _pairs(number, " ".join(rest) if ":" in line else ":".join(rest)):
            yield Row(number, [origin, destination, float(trips)])


def _emme_default(header: str) -> float:
    """Return the trips that an Emme matrix has in unlisted cells. Its header states them as
    default=5, or as the word after the matrix's number and name."""
    words = re.findall(r"""(?:"[^"]*"|'[^']*'|\S)+""", re.sub(r"\s*=\s*", "=", header))
    named = [word.partition("=")[2] for word in words if word.lower().startswith("default=")]
    default = "".join(named[:1] or words[3:4]).strip("'\"")
    return float(default) if re.fullmatch(NUMBER, default) else 0


def _visum(lines: Lines) -> Rows:
    """Yield the header and the cells of a matrix in Visum's format $O, which lists cells, or $V,
    which has all of them row by row. SUMO uses the same formats."""
    kind = lines[0][1].split(";")[0]
    if kind[1] not in "OV":
        raise ValueError(f"its format is {kind[:2]}, and only $O and $V are read")
    for number, line in lines[1:]:
        if re.match(VISUM_FORMAT, line):
            raise ValueError(f"a second matrix starts in line {number}")
    body = list(takewhile(lambda each: not each[1].startswith("$"), lines[1:]))
    lines = [(number, line) for number, line in body if not line.startswith("*")]["M" in kind :]
    factor = 1.0
    if "N" not in kind:  # else it has neither times nor a factor
        factor = _figure(*lines[1])
        lines = lines[2:]
    yield Row(0, HEADER)
    if "O" in kind:
        for number, line in lines:
            if len(cell := line.split()) != 3:
                raise ValueError(f"line {number} is not an origin, a destination and trips")
            yield Row(number, [cell[0], cell[1], factor * _figure(number, cell[2])])
        return
    words = [(number, word) for number, line in lines for word in line.split()]
    size = int(_figure(*words[0]))
    zones = [word for _, word in words[1 : size + 1]]
    cells = words[size + 1 :]
    if len(cells) != size**2:
        raise ValueError(f"it does not hold {size} x {size} cells")
    for (number, trips), ends in zip(cells, product(zones, zones), strict=True):
        yield Row(number, [*ends, factor * _figure(number, trips)])
    totals = [(number, total[1]) for number, line in body if (total := VISUM_ROW_TOTAL.match(line))]
    for row, (number, stated) in enumerate(totals if len(totals) == size else ()):
        of_row = [trips for _, trips in cells[row * size : (row + 1) * size]]
        _check_total(number, stated, parts=of_row, factor=factor)


def _visum_list(lines: Lines) -> Rows:
    """Yield the header and the rows of the list of OD pairs in a Visum file of attributes or
    demand. Each table in such a file stands below a line like $ODPAIR:A;B;C."""
    lines = [(number, line) for number, line in lines if not line.startswith("*")]
    is_of_pairs = re.compile(r"\$.*\b(FROMZONENO|VONBEZNR)\b", re.IGNORECASE).match
    starts = [place for place, (_, line) in enumerate(lines) if is_of_pairs(line)]
    if len(starts) != 1:
        raise ValueError("it does not hold just one list of OD pairs with FROMZONENO and TOZONENO")
    (number, names), *below = lines[starts[0] :]
    separator = next((mark for mark in ";\t," if mark in names), " ")
    header = names.partition(":")[2].split(separator)
    yield Row(number, [VISUM_ENDS.get(name.strip().upper(), name.strip()) for name in header])
    for number, line in takewhile(lambda each: not each[1].startswith("$"), below):
        yield Row(number, next(csv.reader([line], delimiter=separator)))


# How each tool's file is known, and its reader.
FORMATS: dict[str, tuple[str, Callable[[Lines], Rows]]] = {
    "Visum or SUMO": (rf"\A\s*{VISUM_FORMAT}", _visum),
    "Visum": (r"\A\s*\$VISION", _visum_list),
    "Emme": (r"(?m)^ *(t +matrices|a +matrix *= *m[fods])", _emme),
    "TNTP": (r"<NUMBER OF ZONES>", _tntp),
}
