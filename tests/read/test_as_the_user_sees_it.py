"""Workbooks, archives and headers, for each kind of table that can come in them."""

import datetime as dt
import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from findings import Found, options_in, refusing
from reading import as_read, inputs_of, warnings_in

from aeq_odpfe import InputError
from aeq_odpfe.read.workbook import from_workbook

# For each option: the header, two rows, and what they are read as. The value comes last.
KINDS = {
    "counts": ("link_id direction count", [[1, "AB"], [2, "BA"]], ["link 1 AB", "link 2 BA"]),
    "turns": ("from_link to_link count", [[1, 2], [1, 16]], ["link 1 to 2", "link 1 to 16"]),
    "link_totals": ("name link_id direction count", [["a", 1, 1], ["b", 2, 1]], ["a", "b"]),
    "trip_ends": ("zone production", [[1], [2]], ["zone 1", "zone 2"]),
    "matrix": ("origin destination trips", [[1, 2], [1, 3]], [(1, 2), (1, 3)]),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def rows_of(kind, first=700, second=500):
    header, (one, other), _ = KINDS[kind]
    return [header.split(), [*one, first], [*other, second]]


def read(case, kind, file, **options):
    """The two values."""
    if kind == "matrix":
        prior = inputs_of(case, counts=case.counts, matrix=str(file), grow_zeros=1).model.priors[0]
        assert np.count_nonzero(prior) == 2
        return prior[0, 1:3].tolist()
    sites = as_read(case, **{kind: file}, **options)
    assert list(sites) == KINDS[kind][2]
    return list(sites.values())


def workbook(folder, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def as_text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def edited(file, pattern, replacement):
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(file.with_stem("edited"), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return file.with_stem("edited").replace(file)


@each_kind
def test_a_title_notes_and_a_total_row(shared_village, tmp_path, kind):
    header, first, second = rows_of(kind)
    total = ["Yhteensä", *[None] * (len(header) - 2), 1200]
    rows = [["Volume"], header, [*first, None, "peak hour"], second, total, ["Source: the city"]]
    assert read(shared_village, kind, workbook(tmp_path, rows)) == [700, 500]
    total[-1] = 1300
    with pytest.raises(InputError) as caught:
        read(shared_village, kind, workbook(tmp_path, rows))
    found = Found(caught.value.problems)
    assert found.rows("site_needed" if kind == "link_totals" else "not_a_number") == [5]


@each_kind
def test_text_in_a_zip_or_gzip(shared_village, tmp_path, kind):
    (tmp_path / "year.txt.gz").write_bytes(gzip.compress(as_text(rows_of(kind))))
    with zipfile.ZipFile(tmp_path / "year.zip", "w") as archive:
        archive.writestr("data/year.txt", as_text(rows_of(kind)))
    for name in "year.txt.gz", "year.zip", "year.zip#year.txt":
        assert read(shared_village, kind, tmp_path / name) == [700, 500]


@each_kind
def test_a_formula_needs_its_value(shared_village, tmp_path, kind):
    for stored in b"<v/>", b"<v>0</v>", b"<v>500</v>":  # as openpyxl, XlsxWriter and Excel do
        file = workbook(tmp_path, rows_of(kind, second="=400+100"))
        file = edited(file, rb"</f><v ?/>|</f><v></v>", b"</f>" + stored)
        if b"500" in stored:
            assert read(shared_village, kind, file) == [700, 500]
        else:
            with refusing("formula_without_value") as found:
                read(shared_village, kind, file)
            assert found[0].rows == [3]


@pytest.mark.parametrize("kind", list(KINDS)[:4])
def test_merged_cells_and_drifting_times(shared_village, tmp_path, kind):
    header, first, second = rows_of(kind)
    seven = dt.datetime(2024, 5, 1, 7) - dt.timedelta(milliseconds=5)
    rows = [["day", "start", "note", *header]]
    for day in "Tue", "Sun":
        rows += [[day, seven, "=1+1", *first], [None, seven.time(), None, *second]]
    file = workbook(tmp_path, rows, merged=["A2:A3", "A4:A5"])
    assert read(shared_village, kind, file, where=["day=Tue", "start=07:00"]) == [700, 500]


def test_a_merged_origin_is_read_and_a_merged_count_refused(shared_village, tmp_path):
    rows = rows_of("matrix")
    rows[2][0] = None
    assert read(shared_village, "matrix", workbook(tmp_path, rows, ["A2:A3"])) == [700, 500]
    for kind in "counts", "turns", "matrix":
        with refusing("merged_cells") as found:
            read(shared_village, kind, workbook(tmp_path, rows_of(kind), ["C2:C3"]))
        assert found[0].rows == [3]
    rows = [["name", "link_id", "direction", "count"], ["a", 1, 1, 900], [None, 2, 1, None]]
    file = workbook(tmp_path, rows, ["A2:A3", "D2:D3"])
    assert as_read(shared_village, link_totals=file) == {"a": 900}


@pytest.mark.parametrize("kind", list(KINDS)[:3])
def test_an_exact_header_comes_before_a_loose_one(shared_village, tmp_path, kind):
    header, first, second = rows_of(kind)
    rows = [[*header[:-1], ">= 6m", "< 6m", "Valid %", "Valid"]]
    rows += [[*row[:-1], 9, row[-1], 100, 1] for row in (first, second)] + [[*first, 8, 1, 0]]
    (file := tmp_path / "c.csv").write_bytes(as_text(rows))
    assert read(shared_village, kind, file, columns="count=< 6m", where="Valid=1") == [700, 500]
    with refusing("ambiguous_column") as found:
        read(shared_village, kind, file, columns="count=6m")
    assert "'>= 6m'" in found[0] and "'< 6m'" in found[0]


def test_only_remedies_that_can_work(shared_village, tmp_path):
    file = workbook(tmp_path, [["Volume"], ["Time", "Cars"], ["08:00", 1200]])
    with refusing("columns_needed") as found:
        as_read(shared_village, file, columns="count=Cars")
    assert "Time, Cars" in found[0] and "--station-field" in options_in(found[0])
    with refusing("columns_needed") as found:
        as_read(shared_village, workbook(tmp_path, [["link_id"], [1]]))
    assert found[0].ids == ["count"] and not options_in(found[0])


def test_what_lies_far_to_the_right_of_a_table(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["link_id", "count"])
    for row in range(2, 6):
        book.active.append([row, 100])
        book.active.cell(row, 16384).number_format = "0.0"
    book.save(file := tmp_path / "counts.xlsx")
    monkeypatch.setattr("aeq_odpfe.read.workbook.MAX_SHEET_CELLS", 100)
    sheet = from_workbook(file, None, score=lambda cells: 2 * ("count" in cells))
    assert [row.cells for row in sheet.rows] == [[row, 100] for row in range(2, 6)]

    book.active.cell(3, 16384).value = "x"
    book.save(file)
    with refusing("too_large") as found:
        from_workbook(file, None, score=len)
    assert re.findall(r"\d+", found[0].partition("counts.xlsx")[2]) == ["100", "3"]


def with_hidden(file, rows=(), columns=""):
    book = openpyxl.load_workbook(file)
    for row in rows:
        book.active.row_dimensions[row].hidden = True
    for column in columns:
        book.active.column_dimensions[column].hidden = True
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.save(file)
    return file


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "matrix"])
@pytest.mark.parametrize("total", [1200, 10_200])
def test_hidden_rows_and_sheets_are_not_read(shared_village, tmp_path, kind, total):
    header, first, second = rows_of(kind)
    last = ["Total", *[None] * (len(header) - 2), total]
    file = workbook(tmp_path, [header, first, [*first[:-1], 9000], second, last])
    assert read(shared_village, kind, with_hidden(file, rows=[3])) == [700, 500]


def test_a_list_of_trips_keeps_its_hidden_rows_but_not_its_hidden_sheets(shared_village, tmp_path):
    def with_total(total):
        file = workbook(tmp_path, [*rows_of("matrix"), ["Total", None, total]])
        return with_hidden(file, rows=[3])

    assert read(shared_village, "matrix", with_total(1200)) == [700, 500]
    with refusing("not_a_number") as found:
        read(shared_village, "matrix", with_total(700))
    assert found[0].rows == [4]


def test_what_is_hidden_is_accounted_for(shared_village, tmp_path):
    rows = [*rows_of("counts"), [3, "AB", 9000]]
    file = with_hidden(workbook(tmp_path, rows), rows=[4], columns="A")
    _, out, _ = shared_village.command("check", counts=file)
    assert "3 rows gave 2 observations" in out
    assert "Skipped: row 4 (" in out
    warnings = warnings_in(shared_village, counts=file)
    assert warnings.codes == ["hidden_rows"] and warnings["hidden_rows"].rows == [4]
    assert all(warning in out for warning in warnings)
    with refusing("nothing_left") as found:
        as_read(shared_village, file, where="link_id=3")
    assert warnings["hidden_rows"] in found[0]


def test_a_square_table_keeps_its_hidden_zones(shared_village, tmp_path):
    rows = [[None, 1, 2, 3, 4, 5], *([zone, *[10 * zone] * 5] for zone in range(1, 6))]
    file = with_hidden(workbook(tmp_path, rows), rows=[3], columns="C")
    inputs = inputs_of(shared_village, counts=shared_village.counts, matrix=str(file))
    assert inputs.model.priors[0].tolist() == [row[1:] for row in rows[1:]]
    assert "hidden_rows_read" in Found(inputs.warnings).codes
