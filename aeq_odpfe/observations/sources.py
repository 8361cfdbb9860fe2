"""Getting the cells of a table out of a file, a project or a data frame."""

import csv
import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, nearest, some
from ..limits import MAX_FILE_BYTES, refuse_if_over
from ..project.folder import query, read_table, whole_table
from ..text import decode

Row = tuple[int, list[Any]]  # the number that the user sees, and the cells
HeaderScore = Callable[[list[Any]], int]  # how many of a row's cells are column names of ours
TITLE_ROWS = 50


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[Row]  # from the header on
    point_is_likely: bool = True  # as the decimal mark, where the numbers do not tell
    note: str | None = None


def read_sheet(source: Any, folder: Path | None, score: HeaderScore, encoding: str | None) -> Sheet:
    """`source` is a frame, FILE, FILE#SHEET, FILE#LAYER, project:TABLE or links:FIELD."""
    if isinstance(source, pd.DataFrame):
        return _from_frame("the data frame", source)
    if source.startswith(("project:", "links:")):
        if folder is None:
            raise InputError(f"Reading {source} needs a project. Use TrafficAssignment(project).")
        kind, name = source.split(":", 1)
        frame = read_table(folder, name) if kind == "project" else _link_fields(folder, name)
        return _from_frame(source, frame)
    file, part = Path(source), None
    if not file.exists() and "#" in source:
        name, part = source.rsplit("#", 1)
        file = Path(name)
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    try:
        refuse_if_over(file, file.stat().st_size, MAX_FILE_BYTES, "bytes")
        with file.open("rb") as stream:
            start = stream.read(16)
        if start.startswith(b"PK\x03\x04"):
            return _from_workbook(file, part, score)
        if start.startswith(b"PAR1"):
            return _from_parquet(file)
        if start.startswith(b"SQLite format 3"):
            return _from_geopackage(file, part)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{file} is an old or encrypted workbook. Save it as .xlsx or CSV.")
        return _from_text(file, score, encoding)
    except InputError:
        raise
    except Exception as error:  # each format's library has its own kinds
        raise InputError(
            f"{file} cannot be read ({error}). Save it again as CSV, .xlsx, Parquet or GeoPackage."
        ) from error


def _from_frame(name: str, frame: pd.DataFrame) -> Sheet:
    refuse_if_over(name, len(frame))
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Sheet(name, [(0, list(frame.columns)), *enumerate(cells, 1)])


def _link_fields(folder: Path, field: str) -> pd.DataFrame:
    """FIELD_ab and FIELD_ba are counts by direction; FIELD alone counts both directions."""
    links, key = read_table(folder, "links").rename(columns=str.lower), field.lower()
    ways = {f"{key}_ab": 1, f"{key}_ba": -1}
    ways = {c: way for c, way in ways.items() if c in links} or {
        key: {"_ab": 1, "_ba": -1}.get(key[-3:], 0)
    }
    if not {*ways} <= {*links}:
        raise InputError(f"The links have no field '{field}'. {nearest(field, links)}")
    parts = []
    for column, way in ways.items():
        # A zero for the direction that a one-way link lacks is just filling.
        filled = links[column].notna() & ~((links["direction"] * way < 0) & (links[column] == 0))
        parts.append(links[["link_id"]].assign(direction=way, count=links[column])[filled])
    return pd.concat(parts)


def _from_parquet(file: Path) -> Sheet:
    from pyarrow import parquet

    metadata = parquet.read_metadata(file)
    refuse_if_over(file, metadata.num_rows)
    return _from_frame(str(file), parquet.read_table(file).to_pandas())


def _from_geopackage(file: Path, layer: str | None) -> Sheet:
    """Read as the SQLite file that it is: GDAL crashes if it is loaded after SpatiaLite."""
    sql = "SELECT table_name FROM gpkg_contents WHERE data_type IN ('features', 'attributes')"
    layers = sorted({*query(file, sql)["table_name"]} - {"layer_styles"})
    if layer is None and len(layers) != 1:
        raise InputError(f"{file} has the layers {some(layers)}. Name one, as {file.name}#LAYER.")
    if layer is not None and layer not in layers:
        raise InputError(f"{file} has no layer '{layer}'. {nearest(layer, layers)}")
    layer = layer or layers[0]
    return _from_frame(f"{file}#{layer}", whole_table(file, layer))


def _from_workbook(file: Path, wanted: str | None, score: HeaderScore) -> Sheet:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        unpacked = sum(item.file_size for item in archive.infolist())
    refuse_if_over(file, unpacked, MAX_FILE_BYTES, "bytes unpacked")
    with file.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs write wrong ones
        if wanted is None:
            tops = {k: v.iter_rows(max_row=TITLE_ROWS, values_only=True) for k, v in sheets.items()}
            scores = {
                k: max((score(list(row)) for row in top), default=0) for k, top in tops.items()
            }
            fitting = [name for name, value in scores.items() if value >= 2]
            if len(fitting) > 1:
                raise InputError(
                    f"{file} has tables on the sheets {some(fitting)}. Name one, as "
                    f"{file.name}#SHEET."
                )
            wanted = max(scores, key=lambda name: scores[name])
        if wanted not in sheets:
            raise InputError(f"{file} has no sheet '{wanted}'. {nearest(wanted, sheets)}")
        rows = list(enumerate(map(list, sheets[wanted].iter_rows(values_only=True)), 1))
    return Sheet(f"{file}#{wanted}", _from_header_on(rows, score))


def _from_header_on(rows: list[Row], score: HeaderScore) -> list[Row]:
    rows = [row for row in rows if any(cell not in (None, "") for cell in row[1])]
    scores = [score(cells) for _, cells in rows[:TITLE_ROWS]]
    return rows[scores.index(max(scores)) :] if rows else []


def _from_text(file: Path, score: HeaderScore, encoding: str | None) -> Sheet:
    text, note = decode(file, encoding)
    if "\x00" in text:
        raise ValueError("it is not text")
    text = re.sub("\r+\n?", "\n", text)
    refuse_if_over(file, text.count("\n"))
    top = text[:100_000].split("\n")[: 4 * TITLE_ROWS]

    def fit(delimiter: str) -> int:
        return max(score(line.split(delimiter)) for line in top)

    delimiter = max(",;\t| ", key=fit)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        if reader.line_num - line > 10 or (reader.line_num > line and delimiter in "".join(cells)
                                           and text.count('"') % 2):  # fmt: skip
            raise InputError(f"{file}, row {line}: a quotation mark is never closed. Remove it.")
        rows.append((line, [cell.strip() for cell in cells]))
        line = reader.line_num + 1
    return Sheet(str(file), _from_header_on(rows, score), delimiter == ",", note)
