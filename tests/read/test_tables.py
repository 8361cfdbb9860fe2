"""Tables as people save and type them."""

import re
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
from findings import refusing
from hypothesis import given
from hypothesis import strategies as st
from networks import command

from aeq_odpfe.core.errors import Findings
from aeq_odpfe.core.options import Settings
from aeq_odpfe.read.columns import open_table

CLEAN = "link_id,direction,count,station\n1,1,1225.5,Peñuelas\n12,1,980,B\n"
EXPECTED = [[1, 12], [1225.5, 980], ["Peñuelas", "B"]]
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": CLEAN.replace(",", ";").replace("1225.5", "1.225,5").encode(),
    "excel's hint": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "thousands": CLEAN.replace("1225.5", '"1,225.50"').encode(),
    "spaces in numbers": CLEAN.replace("1225.5", "1\u00a0225.5").encode(),
    "headers": CLEAN.replace("link_id,direction,count", " Link ID , DIRECTION,Count ").encode(),
    "titles and gaps": (
        "Counts, spring\n\n" + CLEAN.replace("\n12", "\n,,,\n\n12") + "\n\n"
    ).encode(),
    "ids with decimals": CLEAN.replace("12,1", "12.000,1.000").encode(),
    "trailing commas": CLEAN.replace("\n", ",,\n").encode(),
}


def read(source, **options):
    found = Findings()
    with open_table(
        source if isinstance(source, pd.DataFrame) else str(source),
        None,
        Settings(**options),
        found,
    ) as table:
        table.require(["link_id", "count"])
        values = [
            table.numbers("link_id", whole=True).tolist(),
            table.numbers("count").tolist(),
            table.words("station"),
        ]
    found.stop_on_errors()
    return values


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    (tmp_path / "a.csv").write_bytes(FORMS[form])
    assert read(tmp_path / "a.csv") == EXPECTED


@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=5),
    st.sampled_from([".,", ",.", " ,", "'.", " ."]),
)
def test_numbers_in_any_locale(cents, marks):
    texts = [f"{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in cents]
    assert read(pd.DataFrame({"link_id": 1, "count": texts}))[1] == [value / 100 for value in cents]


def test_names_stay_as_typed(tmp_path):
    (tmp_path / "a.csv").write_text(
        "station,link_id,count\n# a note, of mine\n#7 m²,1,５\n", "utf-8"
    )
    assert read(tmp_path / "a.csv") == [[1], [5], ["#7 m²"]]


def test_other_formats(tmp_path):
    table = pd.DataFrame(dict(zip(["link_id", "count", "station"], EXPECTED, strict=True)))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="Read me")
        table.to_excel(book, sheet_name="AM", startrow=3, startcol=1, index=False)
    table.set_index("link_id").to_parquet(tmp_path / "a.parquet")
    points = geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy([0, 1], [0, 1]), crs=4326
    )
    points.to_file(tmp_path / "a.gpkg", layer="am")
    for source in "a.xlsx", "a.xlsx#AM", "a.parquet", "a.gpkg":
        assert read(tmp_path / source) == EXPECTED
    assert read(table.set_index("link_id")) == EXPECTED
    assert (
        read(table.rename(columns={"count": "AADT"}).assign(count=0), columns={"count": "aadt"})
        == EXPECTED
    )
    points.to_file(tmp_path / "a.gpkg", layer="pm")
    assert read(tmp_path / "a.gpkg#pm") == EXPECTED
    with refusing("several_tables") as found:
        read(tmp_path / "a.gpkg")
    assert "am, pm" in found[0]


def test_a_geopackage_in_a_fresh_process(shared_yang, tmp_path):
    geopandas.GeoDataFrame(shared_yang.counts, geometry=[None] * 14, crs=4326).to_file(
        tmp_path / "a.gpkg"
    )
    flags = [shared_yang.folder, "--matrix", "prior", "--counts", tmp_path / "a.gpkg"]
    out = subprocess.check_output([sys.executable, "-m", "aeq_odpfe", "check", *flags], text=True)
    assert out.endswith("\n14 observations and 4 cells are ready.\n")


def test_tables_and_fields_of_the_project(yang):
    yang.sql('CREATE TABLE "my ""counts""" (ID, AADT)')
    for field in "am_ab", "am_ba":
        yang.sql(f"ALTER TABLE links ADD COLUMN {field} NUMERIC DEFAULT 0")
    for row in yang.counts.itertuples():
        yang.sql('INSERT INTO "my ""counts""" VALUES (?, ?)', row.link_id, row.count)
        yang.sql("UPDATE links SET am_ab = ? WHERE link_id = ?", row.count, row.link_id)
    yang.estimate()
    yang.estimate("--columns", "link_id=ID,count=AADT", counts='project:my "counts"', name="table")
    yang.estimate(counts="links:am", name="fields")
    by_nodes = yang.links[["a_node", "b_node"]].assign(count=yang.counts["count"])
    yang.estimate(counts=by_nodes, name="nodes")
    assert all(
        np.array_equal(yang.matrix(name), yang.matrix()) for name in ("table", "fields", "nodes")
    )


@pytest.mark.parametrize(
    "content, code, rows, named",
    [
        (b"link_id;count\n1;1.234\n", "unclear_decimal", [], "2.*'1.234'"),
        (b"link_id;count\n1;1.5\n2;1,5\n", "not_a_number", [3], "count.*'1,5'"),
        (b"link_id,count\n1,1,234\n", "row_too_long", [2], ""),
        (b"link_id,count,Count\n1,2,3\n", "ambiguous_column", [], "'count'"),
        (b"id,aadt\n1,2\n", "columns_needed", [], "link_id, count.*id, aadt"),
        (b"link_id,count\n1.5,2\n", "not_a_number", [2], "link_id.*'1.5'"),
        (b"link_id,count\n1,inf\n", "not_a_number", [2], "count.*'inf'"),
        (b'link_id,count,station\n1,2,"A\n2,3,B\n', "open_quote", [], "2"),
        (b"", "empty_file", [], ""),
        (b"PK\x03\x04 broken", "unreadable_file", [], ""),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "unreadable_file", [], ""),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, code, rows, named):
    (tmp_path / "a.csv").write_bytes(content)
    with refusing(code) as found:
        read(tmp_path / "a.csv")
    assert found[code].rows == rows and re.search(f"a.csv.*{named}", found[code])


def test_options_settle_what_is_ambiguous(tmp_path):
    (tmp_path / "a.csv").write_bytes("link_id;count;station\n1;1.234;Łódź\n".encode("cp1250"))
    assert read(tmp_path / "a.csv", decimal="comma", encoding="cp1250") == [[1], [1234], ["Łódź"]]


def test_files_past_the_limits(tmp_path, yang):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(200_000_001)
    with refusing("too_large") as found:
        read(tmp_path / "a.csv")
    assert "200,000,000" in found[0]
    surveys = pd.concat(yang.counts.assign(survey=number) for number in range(1500))
    assert "20,000" in yang.refused(counts=surveys)["too_many_observations"]


@pytest.mark.parametrize(
    "text, code, rows, named",
    [
        ("gama: 1", "unknown_option", [], ["'gama'", "'gamma'"]),
        ("classes: [{nme: car}]", "unknown_option", [], ["classes", "'nme'", "'name'"]),
        ("gamma: 1\ngamma: 2", "key_twice", [2], ["'gamma'"]),
        ("gamma: lots", "bad_value", [], ["--gamma", "'lots'"]),
        ("a: [", "bad_settings_file", [], ["YAML"]),
        ("- a", "bad_settings_file", [], ["key: value"]),
        ("solver: acpfe\nmethod: iterated", "clashing_options", [], ["--method decoupled"]),
    ],
)
def test_faults_in_a_settings_file(shared_yang, tmp_path, text, code, rows, named):
    (tmp_path / "a.yml").write_text(text)
    fault = shared_yang.refused("--config", tmp_path / "a.yml")[code]
    assert fault.rows == rows and all(each in fault for each in named)


def test_paths_resolve_beside_the_settings_file_and_flags_override_it(yang, monkeypatch):
    yang.write("counts.csv", yang.counts)
    text = (
        "project: project\nmatrix: prior\ncounts: counts.csv\nname: 2024_01\ngamma: "
        "1e-2\ntime-field: none\n"
    )
    (yang.folder.parent / "a.yml").write_text(text, encoding="utf-16")
    monkeypatch.chdir(yang.folder / "matrices")
    assert command("estimate", "--config", "../../a.yml", "--time-field", "free_flow_time")[0] == 0
    assert yang.matrix("2024_01")[0, 2] == pytest.approx(199.9, abs=0.1)
