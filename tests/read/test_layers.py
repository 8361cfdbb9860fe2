"""Shapefiles, archives and GeoJSON."""

import subprocess
import sys
import zipfile

import geopandas
import pandas as pd
import pytest
import shapely
from findings import refusing
from reading import as_read

from aeq_odpfe.read.layers import with_places_from_text
from aeq_odpfe.read.sheet import sheet_of_frame

EXPECTED = {"link 1 AB": 12.5, "link 2 BA": 7}


@pytest.fixture
def shapefile(tmp_path):
    table = {
        "link_id": [1, 2],
        "direction": ["AB", "BA"],
        "count": [12.5, 7],
        "station": "Peñuelas",
    }
    geopandas.GeoDataFrame(table, geometry=[shapely.Point(0, 0), None], crs=4326).to_file(
        tmp_path / "a.shp"
    )
    return tmp_path / "a.shp"


def zipped(shapefile, *names):
    with zipfile.ZipFile(file := shapefile.with_suffix(".zip"), "w") as archive:
        for name in names:
            for part in shapefile.parent.glob("a.[!z]*"):
                archive.write(part, name + part.suffix.upper())
    return file


def test_each_form_in_a_process_that_has_spatialite(shared_village, shapefile):
    geopandas.read_file(shapefile).to_file(
        geojson := shapefile.with_name("b.json"), driver="GeoJSON"
    )
    archive = zipped(shapefile, "../data/Counts", "__MACOSX/._Counts")
    for file in shapefile, shapefile.with_suffix(".dbf"), archive, geojson:
        assert as_read(shared_village, file) == EXPECTED
    flags = [shared_village.folder, "--matrix", "prior", "--counts", archive, "--count-factor=1"]
    out = subprocess.check_output([sys.executable, "-m", "aeq_odpfe", "check", *flags], text=True)
    assert out.endswith("2 observations and 20 cells are ready.\n")


def test_an_archive_with_several_tables(shared_village, shapefile):
    archive = zipped(shapefile, "am", "pm")
    assert as_read(shared_village, f"{archive}#pm") == EXPECTED
    with refusing("several_tables") as found:
        as_read(shared_village, archive)
    assert "am.SHP, pm.SHP" in found[0]
    with refusing("unknown_table") as found:
        as_read(shared_village, f"{archive}#md")
    assert "'md'" in found[0]


def test_parts_that_are_missing(shared_village, shapefile):
    shapefile.with_suffix(".shx").unlink()
    with refusing("unreadable_file") as found:
        as_read(shared_village, shapefile)
    assert "a.shp" in found[0] and "a.shx" in found[0]
    shapefile.with_suffix(".dbf").rename(shapefile.with_name("alone.dbf"))
    assert as_read(shared_village, shapefile.with_name("alone.dbf")) == EXPECTED
    with refusing("no_file") as found:
        as_read(shared_village, shapefile)
    assert ".dbf" in found[0]
    shapefile.write_text('{"counts": [1, 2]}')
    with refusing("unsupported_format") as found:
        as_read(shared_village, shapefile)
    assert "GeoJSON" in found[0]


def test_a_list_of_points_loses_its_last_only_where_it_was_cut_to_fit():
    points = " ".join(f"40.{step:06},-73.950000" for step in range(20))
    frame = pd.DataFrame({"link_points": [points, points[:251]]})
    lines = with_places_from_text(sheet_of_frame("feed", frame), named=[]).lines
    assert shapely.get_num_points(shapely.from_wkb(list(lines.values()))).tolist() == [20, 11]
