"""Reading a file of any format as a sheet. The format is told by the content, not by the name.

Archives are unpacked here, and text is split at the separator that gives it the shape of a table.
Workbooks and GIS layers have modules of their own.
"""

import csv
import gzip
import io
import re
import sys
import tempfile
import zipfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..core.errors import Finding, InputError, first_few, refusal
from ..core.files import Decoded, decode
from ..core.limits import MAX_FILE_BYTES, refuse_if_over
from . import layers
from .sheet import TITLE_ROWS, HeaderScore, Row, Sheet, sheet_of_rows
from .workbook import from_workbook

SEPARATORS = ",;\t| "
FIGURE = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?", re.IGNORECASE)
IN_ARCHIVES = ".shp .gpkg .geojson .dbf .csv .xlsx .parquet .tsv .txt .dat"  # the likeliest first
# A table of the segments or sites that another table's rows name by their codes.
IDENTIFICATION = re.compile(
    r".*identification.*\.(csv|shp|gpkg|geojson|xlsx|parquet)|metadata\.csv", re.IGNORECASE
)
GZIP = b"\x1f\x8b"


def read_file(source: str, score: HeaderScore, encoding: str | None) -> Sheet:
    """Return the table in a file. `source` is FILE, or FILE#PART for a sheet, a layer or a member
    of an archive. `score` counts the known names in a row, by which the header is found."""
    file = Path(source)
    part = None
    if not file.exists() and "#" in source:
        name, part = source.rsplit("#", 1)
        file = Path(name)
    if not file.is_file():
        raise refusal("no_file", f"There is no file {file}. Check the path.")
    try:
        return _by_content(file, part, score, encoding)
    except InputError:
        raise
    except Exception as error:  # each format's library has its own kinds
        raise refusal(
            "unreadable_file",
            f"{file} cannot be read ({error}). Save it again as CSV, .xlsx, Parquet, GeoPackage, "
            "GeoJSON or a shapefile.",
        ) from error


def identifications_of(name: str) -> list[str]:
    """Return the tables such as TMC_Identification.csv that lie beside the sheet of this `name`, in
    its archive or its folder."""
    file = Path(name if Path(name).is_file() else name.rpartition("#")[0])
    if not file.is_file():
        return []
    members = []
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            members = [f"{file}#{each}" for each in archive.namelist() if _identifies(each)]
    beside = sorted(str(each) for each in file.parent.iterdir() if _identifies(each.name))
    return [each for each in members + beside if each != name]


def _identifies(member: object) -> bool:
    name = PurePosixPath(str(member)).name
    return bool(IDENTIFICATION.fullmatch(name)) and not name.startswith((".", "~"))


def _by_content(file: Path, part: str | None, score: HeaderScore, encoding: str | None) -> Sheet:
    """Return the table in a file, using the reader that the file's first bytes call for."""
    refuse_if_over(file, file.stat().st_size, MAX_FILE_BYTES, "bytes")
    start = _start_of(file)
    if start.startswith(b"PK\x03\x04"):
        return _from_zip(file, part, score, encoding)
    if start.startswith(GZIP):
        return _from_gzip(file, part, score, encoding)
    if start.startswith(b"PAR1"):
        return layers.from_parquet(file)
    if start.startswith(b"SQLite format 3"):
        return layers.from_geopackage(file, part)
    if start.startswith(b"\0\0\x27\x0a") or (file.suffix.lower() == ".dbf" and b"\0" in start):
        return layers.from_shapefile(file, encoding)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise refusal(
            "unsupported_format",
            f"{file} is an old or encrypted workbook. Save it as .xlsx or CSV.",
        )
    if start.startswith((b"BZh", b"\xfd7zXZ", b"7z\xbc", b"Rar!")):
        raise refusal(
            "unsupported_format", f"{file} is an archive other than ZIP or gzip. Unpack it."
        )
    decoded = decode(file, encoding)
    if re.match(r'\s*\{\s*"', decoded.text):
        return replace(layers.from_geojson(file, decoded.text), warning=decoded.warning)
    return _from_text(file, decoded, score)


def _start_of(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(16)


def _from_zip(file: Path, wanted: str | None, score: HeaderScore, encoding: str | None) -> Sheet:
    """Return the table in a ZIP file, which is either a workbook or an archive of other files."""
    with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as scratch:
        unpacked = sum(item.file_size for item in archive.infolist())
        refuse_if_over(file, unpacked, MAX_FILE_BYTES, "bytes unpacked")
        if "[Content_Types].xml" in archive.namelist():
            return from_workbook(file, wanted, score)
        files = [item.filename for item in archive.infolist() if not item.is_dir()]
        members = {PurePosixPath(name.replace("\\", "/")): name for name in files}
        chosen = _table_in_archive(file, list(members), wanted)
        # Under a name of ours, so that none in the archive can lead out of the folder.
        for member, name in members.items():
            is_part = (member.parent, member.stem) == (chosen.parent, chosen.stem)
            if is_part and (member.suffix or ".x")[1:].isalnum():
                Path(scratch, "table" + member.suffix.lower()).write_bytes(archive.read(name))
        copy = Path(scratch, "table" + chosen.suffix.lower())
        return _from_copy(copy, f"{file}#{chosen}", None, score, encoding)


def _table_in_archive(
    file: Path, members: list[PurePosixPath], wanted: str | None
) -> PurePosixPath:
    """Return the member that the user `wanted`, or else the only one of the likeliest format."""
    visible = [member for member in members if not member.name.startswith(".")]
    if named := [member for member in visible if wanted in (str(member), member.name)]:
        visible = named
    elif not wanted:
        visible = [member for member in visible if not _identifies(member)] or visible
    only_one = [member.suffix.lower() for member in visible if len(visible) == 1]
    for suffix in *IN_ARCHIVES.split(), *only_one:
        tables = [member for member in visible if member.suffix.lower() == suffix]
        tables = [path for path in tables if wanted in (None, str(path), path.name, path.stem)]
        if len(tables) > 1:
            raise refusal(
                "several_tables",
                f"{file} holds {first_few(tables)}. Name one, as {file.name}#NAME.",
            )
        if tables:
            return tables[0]
    raise refusal(
        "unknown_table",
        f"{file} holds no {f'table {wanted!r}' if wanted else 'table that we read'}, but "
        f"{first_few(visible)}. Give a shapefile, a GeoPackage, .xlsx or CSV.",
    )


def _from_gzip(file: Path, part: str | None, score: HeaderScore, encoding: str | None) -> Sheet:
    with gzip.open(file) as packed, tempfile.TemporaryDirectory() as scratch:
        data = packed.read(MAX_FILE_BYTES + 1)
        refuse_if_over(file, len(data), MAX_FILE_BYTES, "bytes or more unpacked")
        copy = Path(scratch, "table")
        copy.write_bytes(data)
        return _from_copy(copy, str(file), part, score, encoding)


def _from_copy(
    copy: Path, shown: str, part: str | None, score: HeaderScore, encoding: str | None
) -> Sheet:
    """Return the table in an unpacked copy of a file. Messages call the file `shown`, so that they
    never name a temporary folder."""

    def as_shown(finding: Finding) -> Finding:
        return finding.reworded(finding.replace(str(copy), shown))

    if _start_of(copy).startswith(GZIP):
        raise refusal("unsupported_format", f"{shown} is packed twice. Unpack it.")
    try:
        sheet = read_file(f"{copy}#{part}" if part else str(copy), score, encoding)
    except InputError as error:
        raise InputError(*map(as_shown, error.problems)) from None
    return replace(sheet, name=shown, warning=as_shown(sheet.warning) if sheet.warning else None)


def _from_text(file: Path, decoded: Decoded, score: HeaderScore) -> Sheet:
    """Return the table in a text file such as a CSV file, whatever its separator."""
    if "\x00" in decoded.text:
        raise ValueError("it is not text")
    text = re.sub("\r+\n?", "\n", decoded.text)
    refuse_if_over(file, text.count("\n"))
    separator = _separator_of(text, score)
    sheet = sheet_of_rows(str(file), _volumes_of_utdf(_rows_of(file, text, separator)), score)
    return replace(sheet, is_text=True, point_is_likely=separator == ",", warning=decoded.warning)


def _volumes_of_utdf(rows: list[Row]) -> list[Row]:
    """Return just the turning volumes of a file in Synchro's combined format, which has several
    tables one below another. The rows of any other file stay as they are."""
    if not (rows and re.fullmatch(r"\[\w+\]", str(rows[0].cell(0)))):
        return rows
    volumes = [row for row in rows if row.cell(0) == "Volume"]
    headers = [row for row in rows if volumes and row.cell(0) == "RECORDNAME" and row < volumes[0]]
    return [headers[-1], *volumes] if headers else rows


class _Merit(NamedTuple):
    """How well a separator splits a text into a table. The first field that differs decides."""

    known_names: int
    has_header: bool  # as wide as the rows of figures
    figures: int  # in the rows of the usual width
    split_lines: int
    is_rare_in_values: bool


def _separator_of(text: str, score: HeaderScore) -> str:
    """Return the separator of a text's cells. Known names of columns only choose among the
    separators that also split the lines of figures."""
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
    """Return the cells of each line under the separator `mark`. Lines are split one by one, so that
    a stray quotation mark spoils only one."""
    rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines]
    rows = [[cell.strip() for cell in cells] for cells in rows]
    if mark != " ":
        return rows
    # Spaces stand within names too, so they part only what no other separator does.
    return [cells for cells in rows if not any(map(_holds_a_separator, cells))]


def _holds_a_separator(cell: str) -> bool:
    return any(mark in cell for mark in SEPARATORS) and not (" " in cell or FIGURE.fullmatch(cell))


def _body(rows: list[list[str]]) -> list[list[str]]:
    """Return the rows that have figures and are of the width that holds most figures."""
    by_width = defaultdict(list)
    for cells in rows:
        if len(cells) > 1 and _figures([cells]):
            by_width[len(cells)].append(cells)
    return max(by_width.values(), key=_figures, default=[])


def _figures(rows: list[list[str]]) -> int:
    return sum(bool(FIGURE.fullmatch(cell)) for cells in rows for cell in cells)


def _rows_of(file: Path, text: str, separator: str) -> list[Row]:
    """Return a text's rows with their line numbers. A quotation mark that is never closed would
    swallow the rows below, and is refused."""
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
