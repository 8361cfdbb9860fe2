"""Placing counts by coordinates, compass direction and station."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from findings import refused, refusing
from hypothesis import given
from hypothesis import strategies as st
from networks import command
from pyproj import Transformer
from reading import as_read, inputs_of, table, warnings_in
from village import lon_lat, sites, trips

import aeq_odpfe
from aeq_odpfe.read.locating import Site, place_points
from aeq_odpfe.read.road_map import RoadMap, is_same_name

POINTS = [(-250, 6, "EB", 1), (150, -4, "E", 2), (150, -4, "270", 3), (700, 20, "westbound", 4)]
POINTS += [(5, 250, "", 5), (700, 0, "", 6)]
PLACED = {"link 1 AB": 1, "link 2 BA": 2, "link 2 AB": 3, "link 7 BA": 4, "link 16 both ways": 5}
PLACED |= {"links 4, 7": 6}


def locate(case, counts, *flags, output="placed.csv"):
    file = case.write("sites.csv", counts) if isinstance(counts, pd.DataFrame) else counts
    output = case.folder.parent / output
    status, out, err = command("locate", case.folder, "--counts", file, "--output", output, *flags)
    assert status == 0, err
    return output


def map_of(*roads):
    """From (link type, name, direction, points in metres). Lines that share an end are joined."""
    node = {}
    rows = []
    for number, (link_type, name, direction, points) in enumerate(roads, 1):
        a_node, b_node = (node.setdefault(end, len(node)) for end in (points[0], points[-1]))
        line = shapely.linestrings([lon_lat(*point) for point in points])
        rows.append([number, a_node, b_node, direction, link_type, name, 1000, False, line.wkb])
    columns = "link_id a_node b_node direction link_type name capacity touches_centroid wkb"
    return RoadMap(pd.DataFrame(rows, columns=columns.split()))


def place(roads, east, north, **site):
    (placing,) = place_points(roads, [Site(lon_lat=lon_lat(east, north), **site)], radius=100)
    return placing.status, placing.link_id, placing.direction


def test_points_in_each_form(shared_village, tmp_path):
    points = sites(*POINTS)
    x, y = Transformer.from_crs(4326, 27700, always_xy=True).transform(points.lon, points.lat)
    on_grid = points.drop(columns=["lon", "lat"]).assign(Easting=x, Northing=y)
    layer = geopandas.GeoDataFrame(
        points[["heading", "count"]], geometry=geopandas.points_from_xy(x, y), crs=27700
    )
    assert as_read(shared_village, points) == PLACED
    assert (
        as_read(shared_village, points.rename(columns={"heading": "direction"}).replace("270", "W"))
        == PLACED
    )
    assert as_read(shared_village, on_grid, crs="EPSG:27700") == PLACED
    assert as_read(shared_village, layer) == PLACED
    for name in "a.gpkg", "a.shp", "a.geojson", "a.shp.zip":
        layer.to_file(tmp_path / name)
        assert as_read(shared_village, tmp_path / name) == PLACED, name
    layer.to_parquet(tmp_path / "a.parquet")
    points.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    for name in "a.parquet", "a.csv":
        assert as_read(shared_village, tmp_path / name) == PLACED, name


@pytest.mark.parametrize(
    "counts, options, code, rows, named",
    [
        (table("x y count \n 430000 434000 1"), {}, "crs_needed", [], "--crs"),
        (table("x y count \n 430000 434000 1"), {"crs": "grid"}, "unknown_crs", [], "'grid'"),
        (table("lon lat count \n 430000 434000 1"), {}, "not_on_earth", [1], "--crs"),
        (table("lon lat count \n 53.8 -1.5 1"), {}, "none_placed", [], "--crs"),
        (table("lon lat count \n 1W 53 1"), {}, "not_a_number", [1], "'1W'"),
        (sites((0, 250, "up", 1)), {}, "unknown_value", [1], "'up'"),
        (
            sites((0, 250, 1, 1), columns=["direction", "count"]),
            {},
            "direction_without_link",
            [1],
            "link_id",
        ),
        (table("link_id heading count \n 4 W 1"), {}, "heading_against_link", [1], "east"),
        (table("link_id heading count \n 1 N 1"), {}, "heading_against_link", [1], "north"),
        (
            table("link_id opposite_link_id count \n 4 9 1"),
            {},
            "wrong_opposite",
            [1],
            "opposite_link_id",
        ),
        (table("station count \n 101 1"), {"station_field": "stm"}, "unknown_field", [], "'stn'"),
    ],
)
def test_what_cannot_be_placed_is_named(shared_village, counts, options, code, rows, named):
    with refusing(code) as found:
        as_read(shared_village, counts, **options)
    assert found[code].rows == rows and named in found[code]


def test_never_a_connector_or_a_closed_link(shared_village):
    counts = sites((-650, 0, "E", 1), (200, -500, "E", 2), (-250, 0, "E", 700))
    assert as_read(shared_village, counts) == {"link 1 AB": 700}
    (warning,) = inputs_of(shared_village, counts=counts).warnings
    assert (warning.code, warning.rows) == ("not_placed", [1, 2]) and "100 m" in warning


def test_a_compass_direction_with_a_link_id(shared_village):
    counts = table("link_id direction count \n 2 EB 1 \n 2 w 2 \n 17 North 3 \n 7 WB 4 \n 4 N 5")
    expected = {"link 2 BA": 1, "link 2 AB": 2, "link 17 AB": 3, "link 7 BA": 4, "link 4 AB": 5}
    assert as_read(shared_village, counts) == expected
    stated = table("link_id direction bearing count \n 2 both 270 1")
    assert as_read(shared_village, stated) == {"link 2 both ways": 1}


def test_stations_on_a_link_field(village):
    counts = table("station heading count \n 0101 W 1 \n 102 _ 2 \n 102 E 3 \n 103 _ 4 \n 999 _ 5")
    expected = {"link 1 BA": 1, "links 4, 7": 2, "link 4 AB": 3, "link 9 both ways": 4}
    assert as_read(village, counts, station_field="stn") == expected
    found = warnings_in(village, "--station-field", "STN", "--count-factor=1", counts=counts)
    assert found["not_placed"].rows == [6]
    village.sql("UPDATE links SET stn = 103 WHERE link_id = 16")
    assert "link 9 both ways" not in as_read(village, counts, station_field="stn")

    for field in "site_ab", "site_ba":
        village.sql(f"ALTER TABLE links ADD COLUMN {field} TEXT")
    village.sql("UPDATE links SET site_ab = 'a', site_ba = 'b' WHERE link_id = 2")
    counts = table("station count \n A 1 \n b 2")
    assert as_read(village, counts, station_field="site") == {"link 2 AB": 1, "link 2 BA": 2}


def test_a_total_needs_all_its_links(shared_village):
    links = sites(
        (-250, 0, "E", "West", 9), (0, 250, "S", "West", None), columns=["heading", "name", "count"]
    )
    observed = inputs_of(shared_village, link_totals=links).observations
    assert observed["count"].tolist() == [9] and observed.on_arcs[0].nnz == 2
    with refusing("total_not_placed") as found:
        inputs_of(shared_village, link_totals=links.assign(lat=[links.lat[0], 50]))
    assert found[0].rows == [2]


@pytest.mark.parametrize("output", ["placed.csv", "placed.gpkg"])
def test_locate_correct_and_feed_back(village, output):
    counts = sites(*POINTS, (0, 0, "", 7), (9000, 0, "N", 8)).assign(note="=1+1", station="007")
    file = locate(village, counts, output=output)
    placed = (
        geopandas.read_file(file)
        if output.endswith("gpkg")
        else pd.read_csv(file, dtype={"station": str})
    )
    assert placed["status"].tolist() == ["placed"] * 6 + ["unsure", "unplaced"]
    assert placed["distance_m"][:4].tolist() == pytest.approx([6, 4, 4, 35], abs=0.3)
    assert placed["link_bearing"][:4].tolist() == [90, 90, 270, 270]
    assert "fits too" in placed["reason"][6] and placed["station"][0] == "007"
    assert placed["note"][0] == ("=1+1" if output.endswith("gpkg") else "'=1+1")
    assert as_read(village, file) == PLACED
    left_out = warnings_in(village, "--count-factor=1", counts=file)["not_placed"]
    assert left_out.rows == ([7, 8] if output.endswith("gpkg") else [8, 9])

    placed.loc[6, ["link_id", "direction", "status"]] = 17, 0, "placed"
    assert as_read(village, placed) == PLACED | {"link 17 both ways": 7}
    again = locate(
        village, pd.DataFrame(placed).drop(columns="geometry", errors="ignore"), output="again.csv"
    )
    assert as_read(village, again) == as_read(village, placed)
    flags = "--counts", again, "--output", file
    assert refused(*command("locate", village.folder, *flags, "--json")).codes == ["file_exists"]
    flags = "--counts", again, "--output", again, "--overwrite"
    assert refused(*command("locate", village.folder, *flags, "--json")).codes == ["replaces_input"]


def test_a_located_table_takes_the_options_of_its_source(village):
    counts = sites(
        (0, 250, "a", 1.5, 2, 10, 20),
        (0, 250, "b", 9, 9, 9, 9),
        columns=["day", "nb_7", "nb_8", "sb_7", "sb_8"],
    )
    counts.to_csv(source := village.folder.parent / "a.csv", sep=";", decimal=",", index=False)
    file = locate(village, source, "--columns", "count=7+8", "--where", "day=a")
    options = {"columns": "count=7+8", "where": "day=a", "count_factor": 2}
    expected = {"link 16 AB": 7, "link 16 BA": 60}
    assert as_read(village, source, **options) == as_read(village, file, **options) == expected


def test_an_estimate_from_points_in_python(village):
    flows = village.counts.set_index(["link_id", "direction"])["count"]
    both_ways = trips(village, [1, 3, 5], [2, 4]) + trips(village, [2, 4], [1, 3, 5])
    counts = sites(
        (-250, 5, "E", flows[1, 1]), (5, 250, "N", flows[16, 1]), (700, 0, "", both_ways)
    )
    comparison = aeq_odpfe.compare(village.folder, "prior", "prior", counts, check="none")
    assert (comparison.counts["before"] / comparison.counts["count"]).tolist() == pytest.approx(
        [0.8] * 3
    )
    summary = village.estimate("--check=none", counts=counts)
    assert summary["trips"]["after"] == pytest.approx(village.truth.sum(), rel=0.03)
    status, out, _ = command(
        "locate",
        village.folder,
        "--counts",
        village.write("a.csv", counts),
        "--output",
        village.folder.parent / "b.csv",
        "--json",
    )
    assert (status, json.loads(out)["placed"]) == (0, 3)


def test_class_and_name_settle_a_close_call():
    roads = map_of(
        ("primary", "Avenida José Martí", 0, [(0, 0), (400, 0)]),
        ("residential", "Back Lane", 0, [(0, 20), (400, 20)]),
        ("primary", "A61", 0, [(0, 500), (400, 500)]),
        ("primary", "A610", 0, [(0, 520), (400, 520)]),
    )
    assert place(roads, 200, 11, heading=90) == ("placed", 1, 1)
    assert place(roads, 200, 11, heading=90, road="BACK LN") == ("placed", 2, 1)
    assert place(roads, 200, 11, heading=90, road_type="Local") == ("placed", 2, 1)
    assert place(roads, 200, 509, heading=270)[0] == "unsure"
    assert place(roads, 200, 509, heading=270, road="A 610") == ("placed", 4, -1)
    assert place(roads, 200, -70, heading=90) == ("unsure", 1, 1)
    assert is_same_name("Av. Jose Marti", "Avenida José Martí") and not is_same_name(
        "5th St", "15th St"
    )


def test_a_connector_between_freeways_is_a_road():
    roads = map_of(
        ("freeway_connector", "", 1, [(0, 0), (400, 0)]),
        ("centroid_connector", "", 1, [(0, 500), (400, 500)]),
    )
    assert place(roads, 200, 0, heading=90) == ("placed", 1, 1)
    assert place(roads, 200, 500, heading=90)[0] == "unplaced"


def test_one_way_streets_are_not_taken_for_a_divided_road():
    roads = map_of(
        ("primary", "First Street", 1, [(0, 0), (400, 0)]),
        ("primary", "Second Street", 1, [(400, 70), (0, 70)]),
        ("primary", "Third Street", 1, [(0, 500), (400, 500)]),
        ("motorway", "M1", 1, [(0, 900), (400, 900)]),
        ("primary", "Long Road", 1, [(0, 1500), (400, 1500)]),
        ("secondary", "Long Road", 1, [(400, 1560), (0, 1560)]),
    )
    assert place(roads, 200, 1500) == ("unsure", 5, 1)
    assert place(roads, 200, 0) == ("unsure", 1, 1)
    assert place(roads, 200, 500) == ("placed", 3, 1)
    assert place(roads, 200, 900) == ("unsure", 4, 1)


@given(
    st.floats(0, 360), st.floats(0.2, 0.8), st.floats(-12, 12), st.floats(-40, 40), st.booleans()
)
def test_a_site_finds_its_arm_and_direction_at_any_bearing(bearing, along, aside, error, is_inward):
    def point(degrees, metres):
        return metres * np.sin(np.radians(degrees)), metres * np.cos(np.radians(degrees))

    roads = map_of(
        *(("primary", "", 0, [(0, 0), point(bearing + 120 * arm, 300)]) for arm in range(3))
    )
    east, north = np.add(point(bearing, 300 * along), point(bearing + 90, aside))
    heading = (bearing + 180 * is_inward + error) % 360
    assert place(roads, east, north, heading=heading) == ("placed", 1, -1 if is_inward else 1)


def test_two_sites_on_one_link_are_not_added_up_once_located(village):
    counts = sites(*[(-350, 3, "E", 300), (-150, 3, "E", 320)] * 2)
    for source in counts, locate(village, counts):
        observed = inputs_of(village, counts=source, repeats="sum").observations
        assert observed["count"].tolist() == [(600 + 640) / 2]


def test_rows_that_name_nodes_keep_their_direction_once_located(village):
    counts = table(
        """link_id direction from_node to_node heading count
        1 _ 11 10 _ 1
        _ _ 11 12 _ 2
        _ BA 11 14 _ 3
        _ both 15 11 _ 4
        _ _ 33 32 _ 5"""
    )
    expected = {
        "link 1 BA": 1,
        "link 2 BA": 2,
        "link 16 BA": 3,
        "link 17 both ways": 4,
        "link 7 BA": 5,
    }
    assert as_read(village, counts) == as_read(village, locate(village, counts)) == expected


def test_options_follow_the_columns_that_locate_renames(village):
    counts = sites(
        (-250, 0, "E", "on", 1),
        (0, 250, "S", "on", 2),
        (0, 250, "N", "off", 3),
        columns=["Direction", "Status", "count"],
    )
    file = locate(village, counts, "--columns", "heading=Direction")
    options = {"columns": "heading=Direction", "where": "Status=on"}
    assert as_read(village, file, **options) == {"link 1 AB": 1, "link 16 BA": 2}


def test_a_correction_overrules_the_name_of_a_column(village):
    file = locate(village, table("link_id vol_ab vol_ba \n 1 5 6"), "--columns", "count=vol")
    corrected = pd.read_csv(file).assign(link_id=2, direction=lambda rows: -rows["direction"])
    assert as_read(village, corrected, columns="count=vol") == {"link 2 BA": 5, "link 2 AB": 6}


@pytest.mark.parametrize("row, named", [("5 1 7", "direction"), ("7 0 8", "link_id")])
def test_an_opposite_that_a_correction_left_behind(shared_village, row, named):
    with refusing("wrong_opposite") as found:
        as_read(shared_village, table(f"link_id direction opposite_link_id count \n {row} 1"))
    assert found[0].rows == [1] and named in found[0].replace("opposite_link_id", "")


def test_a_table_that_names_its_arcs_needs_no_heading(shared_village):
    case = shared_village
    assert as_read(case, table("link_id heading count \n 4 inbound 1")) == {"link 4 AB": 1}
    signed = table("link_id direction vol_nb \n 1 AB 1")
    assert as_read(case, signed, columns="count=vol_nb") == {"link 1 AB": 1}
    without_project = aeq_odpfe.estimate(
        case.assignment(), table("link_id heading count \n 4 E 900")
    )
    assert without_project.counts["site"].tolist() == ["link 4 AB"]
