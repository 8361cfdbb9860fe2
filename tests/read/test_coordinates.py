"""Places in one column, coordinate systems that clash, and layers of less usual kinds."""

import json
import struct
from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from findings import Found, options_in, refusing
from pyogrio import raw
from pyproj import Transformer
from reading import as_read, inputs_of, table
from village import METRES, lon_lat

LON, LAT = lon_lat(5, 250)  # on Church Lane, link 16
READ = {"link 16 AB": 460}


def point_layer(**columns):
    columns = {"heading": ["N"], "count": [460], **columns}
    return geopandas.GeoDataFrame(columns, geometry=[shapely.Point(LON, LAT)], crs=4326)


@pytest.mark.parametrize(
    ("name", "cell", "options"),
    [
        ("geo_point_2d", f"{LAT}, {LON}", {}),
        ("where", f"({LAT}, {LON})", {"columns": "lat=where,lon=where"}),
        ("lon_lat", f"{LON} {LAT}", {}),
        ("WKT", f"POINT ({LON} {LAT})", {}),
        ("the_geom", f"MULTILINESTRING (({LON} {LAT - 1e-4}, {LON} {LAT + 1e-4}))", {}),
        ("geo_shape", json.dumps({"coordinates": [LON, LAT], "type": "Point"}), {}),
    ],
)
def test_a_place_in_one_column(shared_village, name, cell, options):
    rows = pd.DataFrame({name: [cell], "heading": "N", "count": 460, "name": "cordon"})
    file = shared_village.write("one.csv", rows)
    assert as_read(shared_village, file, **options) == READ
    assert as_read(shared_village, link_totals=file, **options) == {"cordon": 460}


def test_a_total_row_that_sums_the_coordinates_too(shared_village):
    rows = pd.DataFrame({"station": "A", "lon": LON, "lat": LAT, "heading": ["N", "S"], "count": 9})
    rows.loc[2] = "Total", 2 * LON, 2 * LAT, "", 18
    assert as_read(shared_village, rows) == {"link 16 AB": 9, "link 16 BA": 9}


def test_crs_is_obeyed_or_its_clash_reported(shared_village, tmp_path):
    def in_system(code):
        return Transformer.from_crs(4326, code, always_xy=True).transform(LON, LAT)

    def warnings(counts, crs):
        inputs = inputs_of(shared_village, counts=counts, crs=crs, search_radius=30)
        assert inputs.observations["site"].tolist() == list(READ)
        return Found(inputs.warnings)

    for code in 4277, 27700:  # degrees that lie 100 m off, and metres
        lon, lat = in_system(code)
        rows = pd.DataFrame({"lon": [lon], "lat": lat, "heading": "N", "count": 460})
        assert not warnings(rows, f"EPSG:{code}")
    rows = rows.assign(lon=LON, lat=LAT)
    assert "WGS 84" in warnings(rows, "EPSG:27700")["crs_overruled"]

    point = {"type": "Point", "coordinates": in_system(27700)}
    feature = {"type": "Feature", "properties": {"heading": "N", "count": 460}, "geometry": point}
    (tmp_path / "a.geojson").write_text(json.dumps(feature))
    assert not warnings(tmp_path / "a.geojson", "EPSG:27700")
    point_layer().to_crs(27700).to_file(tmp_path / "a.shp")
    clash = warnings(tmp_path / "a.shp", "EPSG:32630")["crs_overruled"]
    assert "British National Grid" in clash and "--crs EPSG:32630" in clash
    (tmp_path / "a.prj").write_text('LOCAL_CS["Unknown",UNIT["Meter",1.0]]')
    assert not warnings(tmp_path / "a.shp", "EPSG:27700")
    with refusing("crs_needed"):
        warnings(tmp_path / "a.shp", None)


def test_layers_of_less_usual_kinds(shared_village, tmp_path):
    point_layer().to_parquet(tmp_path / "arrow.parquet", geometry_encoding="geoarrow")
    line = shapely.LineString([lon_lat(0, 100), lon_lat(0, 250), lon_lat(0, 400)])
    lines = point_layer().set_geometry([shapely.MultiLineString([line])], crs=4326)
    lines.to_parquet(tmp_path / "lines.parquet", geometry_encoding="geoarrow")
    in_3d = point_layer().force_3d().set_crs(4979, allow_override=True)
    point_layer().set_geometry(in_3d).to_file(tmp_path / "gps.gpkg")
    curve = struct.pack("<BIIBI", 1, 11, 1, 1, 8) + line.wkb[5:]  # a multicurve of one arc
    fields = [np.array(["N"], object), np.array([460])], ["heading", "count"]
    about = {"geometry_type": "Unknown", "crs": "EPSG:4326"}
    raw.write(str(tmp_path / "curve.gpkg"), np.array([curve], object), *fields, **about)
    for name in "arrow.parquet", "lines.parquet", "gps.gpkg", "curve.gpkg":
        assert as_read(shared_village, tmp_path / name) == READ, name

    for encoding in "utf-8", "cp1252":
        point_layer(station=["Müllerstraße"]).to_file(tmp_path / "b.shp", encoding=encoding)
        (tmp_path / "b.cpg").unlink()
        inputs = inputs_of(shared_village, counts=tmp_path / "b.shp")
        assert inputs.observations["station"][0] == "Müllerstraße"
        assert ("code_page_assumed" in Found(inputs.warnings).codes) == (encoding == "cp1252")
    assert "--encoding" in options_in(Found(inputs.warnings)["code_page_assumed"])


def test_a_project_in_metres(shared_village, tmp_path):
    places = {
        node: (500_000.0 + east, 5_540_000.0 + north) for node, (east, north) in METRES.items()
    }
    case = replace(shared_village).built(tmp_path / "metres", places)
    counts = table("link_id direction count \n 1 EB 700 \n 2 EB 300 \n 16 SB 200")
    assert as_read(case, counts) == {"link 1 AB": 700, "link 2 BA": 300, "link 16 BA": 200}
    turns = table("node EBL \n 11 90")
    assert as_read(case, turns=turns) == {"node 11 EBL, link 1 to 16": 90}
    with refusing("project_not_in_degrees"):
        as_read(case, table("x y heading count \n 500005 5540250 N 460"))
