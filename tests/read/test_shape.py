"""The separator and the header, where no known name gives them away."""

import csv
import io

import pytest
from findings import refusing
from hypothesis import given
from hypothesis import strategies as st
from reading import as_read

from aeq_odpfe.core.options import Settings
from aeq_odpfe.read.columns import open_sheet

NAMES = ["Survey Day", "Origin Station Name", "Link Ref No", "Way", "Lane count total"]
PLACES = ["Mill", "Route 66 north", "link 2; mast 4; Eastbound", "E 7 St, at 3 Ave"]
ABOVE = [
    [],
    [["Volume"]],
    [["Counts, spring"], ["Made on 8 April 2025 at 10 past 9"], []],
    [["Counter", "Old ref", "Site"], ["K17", 4410, "On link 2; Eastbound"], []],
    [["Station", "Road", "Latitude"], [17, "A1", 53.5]],
    [["Station", "Road", "Lat", "Lon", "Heading", "Make"], [17, "A1", 53, -1, "N", "X"], []],
    [["Station", 17], ["Direction", "North"], ["Lanes", 2], ["Limit", 50], ["Year", 2025]],
]


def sheet_of(folder, text):
    (folder / "table.txt").write_text(text)
    return open_sheet(str(folder / "table.txt"), None, Settings())


@given(
    separator=st.sampled_from(",;\t|"),
    above=st.sampled_from(ABOVE),
    places=st.lists(st.sampled_from(PLACES), min_size=1, max_size=6),
    count=st.sampled_from(["590", "590.5", "590,5"]),
)
def test_the_shape_tells(tmp_path_factory, separator, above, places, count):
    rows = [["8 Apr 2025", place, "2", "AB", count] for place in places]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([*above, NAMES, *rows])
    sheet = sheet_of(tmp_path_factory.mktemp("shape"), text.getvalue())
    assert sheet.header == NAMES and [row.cells for row in sheet.rows] == rows


@pytest.mark.parametrize(
    "text, cells",
    [
        ("Day, Site Name, Lane Total\nTue,Mill,590\n", ["Tue", "Mill", "590"]),
        ("Counts,spring\nid   total\n 2   590,5\n 3   7,5\n", ["2", "590,5"]),
        ('id place total\n2 "Mill, north" 590\n', ["2", "Mill, north", "590"]),
        ("link_id,count\n2,590\n\nlink_id,count\n3,7\n", ["2", "590"]),
        ("station,count\nA,590\n\nB,n/a\nC,7\n", ["A", "590"]),
        ("link_id,count\n2,590\n\nlink,volume\n3,7\n", ["2", "590"]),
        ("id,stops,total\n5,1;2;3;4,700\n", ["5", "1;2;3;4", "700"]),
        ("Site,2019,2020\nMill,590,7\n", ["Mill", "590", "7"]),
    ],
)
def test_the_first_row_of_values(tmp_path, text, cells):
    sheet = sheet_of(tmp_path, text)
    assert sheet.has_header and sheet.rows[0].cells == cells


def test_counts_without_a_header(shared_village, tmp_path):
    (file := tmp_path / "counts.csv").write_text("1,AB,700\n2,BA,500\n")
    with refusing("columns_needed") as found:
        as_read(shared_village, file)
    assert "column 1, column 2" in found[0]
    columns = "link_id=column 1,direction=column 2,count=column 3"
    assert as_read(shared_village, file, columns=columns) == {"link 1 AB": 700, "link 2 BA": 500}
