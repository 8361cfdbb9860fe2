"""Getting a sheet out of a file. The format is told by the content, and not by the name."""

import csv
import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..support.database import query, whole_table
from ..support.errors import InputError, did_you_mean, first_few
from ..support.limits import MAX_FILE_BYTES, refuse_if_over
from ..support.text import decode
from .sheet import TITLE_ROWS, HeaderScore, Row, Sheet, sheet_of_frame, sheet_of_rows

DELIMITERS = ",;\t| "


def read_file(source: str, score: HeaderScore, encoding: str | None) -> Sheet:
    """`source` is FILE, FILE#SHEET or FILE#LAYER."""
    file = Path(source)
    part = None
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


def _from_parquet(file: Path) -> Sheet:
    from pyarrow import parquet

    refuse_if_over(file, parquet.read_metadata(file).num_rows)
    return sheet_of_frame(str(file), parquet.read_table(file).to_pandas())


def _from_geopackage(file: Path, layer: str | None) -> Sheet:
    """Read as the SQLite file that it is: GDAL crashes if it is loaded after SpatiaLite."""
    sql = "SELECT table_name FROM gpkg_contents WHERE data_type IN ('features', 'attributes')"
    layers = sorted(set(query(file, sql)["table_name"]) - {"layer_styles"})
    if layer is None and len(layers) != 1:
        raise InputError(
            f"{file} has the layers {first_few(layers)}. Name one, as {file.name}#LAYER."
        )
    if layer is not None and layer not in layers:
        raise InputError(f"{file} has no layer '{layer}'. {did_you_mean(layer, layers)}")
    layer = layer or layers[0]
    return sheet_of_frame(f"{file}#{layer}", whole_table(file, layer))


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
        wanted = wanted or _sheet_with_the_table(file, sheets, score)
        if wanted not in sheets:
            raise InputError(f"{file} has no sheet '{wanted}'. {did_you_mean(wanted, sheets)}")
        values = sheets[wanted].iter_rows(values_only=True)
        rows = [Row(number, list(cells)) for number, cells in enumerate(values, 1)]
    return sheet_of_rows(f"{file}#{wanted}", rows, score)


def _sheet_with_the_table(file: Path, sheets: dict[str, Any], score: HeaderScore) -> str:
    scores = {}
    for name, sheet in sheets.items():
        top = sheet.iter_rows(max_row=TITLE_ROWS, values_only=True)
        scores[name] = max((score(list(cells)) for cells in top), default=0)
    with_tables = [name for name, known_columns in scores.items() if known_columns >= 2]
    if len(with_tables) > 1:
        raise InputError(
            f"{file} has tables on the sheets {first_few(with_tables)}. Name one, as "
            f"{file.name}#SHEET."
        )
    return max(scores, key=lambda name: scores[name])


def _from_text(file: Path, score: HeaderScore, encoding: str | None) -> Sheet:
    decoded = decode(file, encoding)
    if "\x00" in decoded.text:
        raise ValueError("it is not text")
    text = re.sub("\r+\n?", "\n", decoded.text)
    refuse_if_over(file, text.count("\n"))
    top = text[:100_000].split("\n")[: 4 * TITLE_ROWS]
    delimiter = max(DELIMITERS, key=lambda mark: max(score(line.split(mark)) for line in top))
    has_odd_quote = text.count('"') % 2

    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = 1
    for cells in reader:
        more_lines = reader.line_num - line
        if more_lines > 10 or (more_lines and has_odd_quote and delimiter in "".join(cells)):
            raise InputError(f"{file}, row {line}: a quotation mark is never closed. Remove it.")
        rows.append(Row(line, [cell.strip() for cell in cells]))
        line = reader.line_num + 1
    sheet = sheet_of_rows(str(file), rows, score)
    return replace(sheet, point_is_likely=delimiter == ",", warning=decoded.warning)
