"""The text files in which Visum and SUMO, Emme and the TNTP collection keep a matrix."""

import re
from collections.abc import Iterator
from itertools import product, takewhile
from pathlib import Path

from ..support.errors import InputError
from ..support.files import decode
from ..support.limits import MAX_FILE_BYTES, refuse_if_over
from ..tables.sheet import Row, Sheet

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# Each cell, as the line that it stands in, its origin, its destination and its trips.
Listed = Iterator[tuple[int, str, str, float]]
Lines = list[tuple[int, str]]


def as_trip_list(file: Path, encoding: str | None) -> Sheet | None:
    """None unless the file is in one of these formats."""
    with file.open("rb") as stream:
        start = stream.read(4000).replace(b"\0", b"").decode("ascii", errors="ignore")
    if re.match(r".{0,4}\$B[IKL]", start, re.DOTALL):
        raise InputError(f"{file} is a binary Visum matrix. Save it in the format $O, or as OMX.")
    tool = next((tool for tool, (sign, _) in FORMATS.items() if re.search(sign, start)), None)
    if tool is None:
        return None
    _, read = FORMATS[tool]
    refuse_if_over(file, file.stat().st_size, MAX_FILE_BYTES, "bytes")
    lines = [line.strip() for line in decode(file, encoding).text.splitlines()]
    try:
        cells = read([(number, line) for number, line in enumerate(lines, 1) if line])
        rows = [Row(number, list(cell)) for number, *cell in cells]
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{file} looks like a matrix of {tool}, but {error}. Export it as OMX, or as a "
            "table of origin, destination and trips."
        ) from None
    return Sheet(name=str(file), header=["origin", "destination", "trips"], rows=rows)


def _pairs(number: int, origin: str, text: str) -> Listed:
    """From the destinations of one origin, as 20: 400.0; 30: 240.0."""
    pair = rf"(\d+)\s*:\s*({NUMBER})"
    if re.sub(pair, "", text).strip(" ;\t"):
        raise ValueError(f"line {number} is not a list of zones and trips")
    for destination, trips in re.findall(pair, text):
        yield number, origin, destination, float(trips)


def _tntp(lines: Lines) -> Listed:
    origin = ""
    for number, line in lines:
        if line.lower().startswith("origin"):
            origin = line.split()[1]
        elif not line.startswith(("<", "~")):
            yield from _pairs(number, origin, line)


def _emme(lines: Lines) -> Listed:
    headers = [line for _, line in lines if re.match(r"a\s", line)]
    if len(headers) != 1 or not re.match(r"a\s+(matrix\s*=\s*)?mf", headers[0]):
        raise ValueError("it does not hold just one full matrix")
    if (default := re.search(rf"mf\S*\s+\S+\s+({NUMBER})", headers[0])) and float(default[1]):
        raise ValueError("its default value is not zero")
    for number, line in lines:
        if line[0] not in "acdt/":
            origin, rest = line.split(maxsplit=1)
            yield from _pairs(number, origin, rest if ":" in rest else ":".join(rest.split()))


def _visum(lines: Lines) -> Listed:
    kind = lines[0][1].split(";")[0]
    lines = [(number, line) for number, line in lines[1:] if not line.startswith("*")]
    lines = list(takewhile(lambda each: not each[1].startswith("$"), lines))["M" in kind :]
    factor = 1.0
    if "N" not in kind:  # else it has neither times nor a factor
        factor = float(lines[1][1])
        lines = lines[2:]
    if "O" in kind:
        for number, line in lines:
            if len(cell := line.split()) != 3:
                raise ValueError(f"line {number} is not an origin, a destination and trips")
            yield number, cell[0], cell[1], factor * float(cell[2])
        return
    words = [(number, word) for number, line in lines for word in line.split()]
    size = int(words[0][1])
    zones = [word for _, word in words[1 : size + 1]]
    if len(words) != 1 + size + size**2:
        raise ValueError(f"it does not hold {size} x {size} cells")
    for (number, trips), ends in zip(words[size + 1 :], product(zones, zones), strict=True):
        yield number, ends[0], ends[1], factor * float(trips)


# How each tool's file is known, and its reader.
FORMATS = {
    "Visum or SUMO": (r"\A\s*\$[OV]", _visum),
    "Emme": (r"(?m)^t matrices", _emme),
    "TNTP": (r"<NUMBER OF ZONES>", _tntp),
}
