"""Times over stretches of road, as vendors publish them. The village's places are in metres, so the
right links and shares can be read off its sketch."""

import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from findings import Found, refusing
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import command
from reading import inputs_of, table
from shapely.ops import substring
from village import LINKS, METRES, lon_lat, sites

from aeq_odpfe.project.links import read_roads
from aeq_odpfe.read.account import reading_table
from aeq_odpfe.read.matching import RoadGraph
from aeq_odpfe.read.road_map import RoadMap

MPH = 1.609344
EASTWARDS = (-250, 8), (300, 8), (330, 23), (700, 23)  # half of High Street, on to the bypass
WESTWARDS = (700, -23), (330, -23), (300, -8), (-250, -8)
EAST = {"1 AB": 0.5, "2 BA": 1, "3 AB": 1, "4 AB": 0.5}
WEST = {"7 BA": 0.5, "8 BA": 1, "2 AB": 1, "1 BA": 0.5}


def near(expected):
    return pytest.approx(expected, rel=0.01, abs=0.011)


def line(points):
    return shapely.LineString([lon_lat(*point) for point in points])


def layer(*points, **columns):
    return geopandas.GeoDataFrame(columns, geometry=list(map(line, points)), crs=4326)


def read(case, times, **options):
    """Each time with the share of each link and direction that it covers, and the warnings."""
    inputs = inputs_of(
        case, counts=options.pop("counts", case.counts), travel_times=times, **options
    )
    network, observed = inputs.model.network, inputs.travel_times
    names = [f"{link} {'AB' if way > 0 else 'BA'}" for link, way in network.arc_of]
    shares = [
        {names[at]: row[at] for at in np.flatnonzero(row)} for row in observed.on_arcs.toarray()
    ]
    return observed["observed"].tolist(), shares, Found(inputs.warnings)


@pytest.mark.parametrize("form", ["frame", "projected", "wkt", "in parts"])
def test_lines_are_matched_as_driven_and_along_their_length(shared_village, form):
    lines = layer(EASTWARDS, WESTWARDS, speed_kph=[20, 40])
    if form == "projected":
        lines = lines.to_crs(27700)
    elif form == "wkt":
        lines = pd.DataFrame(lines.to_wkt())
    elif form == "in parts":
        parts = ([line(each[1:]), line(each[:2])] for each in (EASTWARDS, WESTWARDS))
        lines = lines.set_geometry(list(map(shapely.MultiLineString, parts)), crs=4326)
    times, shares, _ = read(shared_village, lines)
    assert shares == [near(EAST), near(WEST)]
    assert times == near([0.06 * 953.5 / 20, 0.06 * 953.5 / 40])


def test_a_spoilt_first_line_hides_no_others(shared_village):
    lines = pd.DataFrame(layer(EASTWARDS, WESTWARDS, seconds=[90, 75]).to_wkt())
    lines.loc[0, "geometry"] = lines.loc[0, "geometry"][:30]
    _, shares, warnings = read(shared_village, lines)
    assert shares == [near(WEST)] and warnings["not_placed"].rows == [1]


def test_halves_of_a_link_add_up_to_it(shared_village):
    halves = layer([(0, 0), (0, 250)], [(0, 250), (0, 500)], seconds=[20, 40], heading="N")
    times, shares, _ = read(shared_village, halves)
    assert times == near([1 / 3, 2 / 3]) and shares == [near({"16 AB": 0.5})] * 2
    times, shares, _ = read(shared_village, halves.assign(journey="Lane"))
    assert times == near([1]) and shares == [near({"16 AB": 1})]


def test_a_heading_or_direction_turns_a_centre_line_round(shared_village):
    lane = [(5, 0), (5, 500)]
    lines = layer(lane, lane, lane, lane, direction=["NB", "SB", "BA", "both"], seconds=45)
    _, shares, _ = read(shared_village, lines)
    assert shares == [{"16 AB": 1}, {"16 BA": 1}, {"16 BA": 1}, {"16 AB": 0.5, "16 BA": 0.5}]
    with refusing("unknown_value"):
        read(shared_village, layer(lane, travel_direction=["inbound"], seconds=45))


def test_only_what_the_model_has_of_a_line_is_used(shared_village):
    overhanging = (5, 0), (5, 1000)  # and the connector there is no road
    back_street = (70, 0), (70, 500)
    wrong_way = (1000, 40), (400, 40)
    times, shares, warnings = read(
        shared_village, layer(overhanging, back_street, wrong_way, seconds=[120] * 3)
    )
    assert times == pytest.approx([1], abs=0.03) and shares == [{"16 AB": 1}]
    assert warnings["not_placed"].rows == [2, 3]
    with refusing("none_placed"):
        read(shared_village, layer(back_street, seconds=[60]))


@pytest.fixture(scope="module")
def graph(shared_village):
    links = read_roads(shared_village.folder)
    return RoadGraph(RoadMap(links[links["modes"] == "c"]), radius=100)


@settings(max_examples=30)
@given(
    nodes=st.sampled_from(
        [(10, 11, 12, 30, 31, 13, 20, 21, 24), (25, 22, 23, 20, 13, 33, 32, 12, 11, 15)]
    ),
    start=st.floats(0, 0.6),
    share=st.floats(0.15, 0.4),
    angle=st.floats(0, 6.3),
)
def test_any_piece_of_a_route_is_found_from_eight_metres_off(graph, nodes, start, share, angle):
    route = shapely.LineString([METRES[node] for node in nodes])
    piece = substring(route, start, start + share, normalized=True)
    points = np.array(piece.coords) + 8 * np.r_[np.cos(angle), np.sin(angle)]
    (found,) = graph.along_lines([shapely.transform(line(points), graph.roads.in_metres)])
    metres = 0
    for link, way, begin, end in found.parts:
        tail, head = LINKS[link][:2][::way]
        assert nodes.index(head) == nodes.index(tail) + 1
        metres += (end - begin) * np.hypot(*np.subtract(METRES[head], METRES[tail]))
    assert not found.doubt and metres == pytest.approx(piece.length, abs=25)


@pytest.fixture
def npmrds(tmp_path):
    """Its two files. The last segment lies in another county."""
    ends = [(EASTWARDS[0], EASTWARDS[-1]), (WESTWARDS[0], WESTWARDS[-1]), ((0, 9000), (0, 9900))]
    segments = pd.DataFrame(
        [(*lon_lat(*start), *lon_lat(*end)) for start, end in ends],
        columns=["start_longitude", "start_latitude", "end_longitude", "end_latitude"],
    ).assign(tmc=["1+1", "1-1", "1P9"], direction=["EASTBOUND", "CLOCKWISE", ""], miles=0.5925)
    segments.to_csv(tmp_path / "TMC_Identification.csv", index=False)
    (tmp_path / "Readings.csv").write_text(
        "tmc_code,measurement_tstamp,speed,average_speed,reference_speed,travel_time_seconds\n"
        "1+1,2024-03-05 07:00:00,23.7,30,35,90\n1+1,2024-03-05 07:15:00,17.78,30,35,120\n"
        "1+1,2024-03-05 07:30:00,,30,35,\n1-1,2024-03-05 07:00:00,28.44,30,35,75\n"
        "1P9,2024-03-05 07:00:00,30,30,35,71\n1N7,2024-03-05 07:00:00,30,30,35,71\n"
    )
    return tmp_path / "Readings.csv"


@pytest.mark.parametrize("form", ["folder", "zip", "speeds alone", "times left blank"])
def test_npmrds_is_read_as_it_comes(shared_village, npmrds, form):
    if form == "zip":
        with zipfile.ZipFile(npmrds.with_suffix(".zip"), "w") as archive:
            for file in npmrds.parent.glob("*.csv"):
                archive.write(file, file.name)
                file.unlink()
            archive.writestr("Contents.txt", "Data from NPMRDS")
        npmrds = npmrds.with_suffix(".zip")
    elif form == "speeds alone":
        pd.read_csv(npmrds).drop(columns="travel_time_seconds").to_csv(npmrds, index=False)
    elif form == "times left blank":
        pd.read_csv(npmrds).assign(travel_time_seconds="").to_csv(npmrds, index=False)
    times, shares, warnings = read(shared_village, npmrds)
    assert times == near([1.75, 1.25]) and shares == [near(EAST), near(WEST)]
    assert warnings["not_placed"].rows == [6, 7] and warnings["blank_value"].rows == [4]


def test_either_file_without_rows_is_refused(shared_village, npmrds):
    segments = npmrds.with_name("TMC_Identification.csv")
    for file, code in (segments, "none_placed"), (npmrds, "no_observations"):
        file.write_text(file.read_text().splitlines()[0])
        with refusing(code):
            read(shared_village, npmrds)


def test_check_says_the_unit_and_the_links(shared_village, npmrds):
    options = {"counts": shared_village.counts, "columns": "speed_mph=speed"}
    inputs = inputs_of(shared_village, travel_times=npmrds, **options)
    first = reading_table(inputs.accounts[1:], inputs.model).iloc[0]
    assert "in mph" in first["steps"] and first["site"] == "1+1" and first["rows"] == "2 to 3"
    assert "2 BA, 3 AB, 4 AB (" in first["where"]


def test_a_code_covers_all_its_links(village):
    village.sql("UPDATE links SET stn = 'X' WHERE link_id IN (1, 2)")
    village.sql("UPDATE links SET stn = 'Y' WHERE link_id IN (3, 5)")
    rows = table("tmc heading seconds \n X E 90 \n X W 60 \n X _ 75 \n Y _ 9")
    times, shares, warnings = read(village, rows, station_field="stn")
    assert times == [1.5, 1, 1.25] and warnings["not_placed"].rows == [4]
    assert shares[:2] == [{"1 AB": 1, "2 BA": 1}, {"2 AB": 1, "1 BA": 1}]
    assert shares[2] == dict.fromkeys(["1 AB", "1 BA", "2 AB", "2 BA"], 0.5)
    # The vendor's segment is twice as long as the links, as its length or its speed shows.
    for more in {"length_km": 1.6}, {"speed_kmh": 32}:
        longer = rows[:1].assign(seconds=180, **more)
        assert read(village, longer, station_field="stn")[0] == near([1.5])


def test_the_direction_of_a_code_is_along_its_line_or_has_to_be_clear(village):
    """Links 1 and 2 are drawn towards each other."""
    village.sql("UPDATE links SET stn = 'X' WHERE link_id IN (1, 2)")
    street = [(-500, 5), (300, 5)]
    lines = layer(street, street, tmc="X", dir=["F", "T"], seconds=[90, 60])
    shares = read(village, lines, station_field="stn")[1]
    assert shares == [{"1 AB": 1, "2 BA": 1}, {"2 AB": 1, "1 BA": 1}]
    for column, code in ("direction", "none_placed"), ("heading", "heading_codes"):
        with refusing(code):
            read(village, table(f"tmc {column} seconds \n X 1 90"), station_field="stn")


def test_nodes_keep_their_direction_and_need_not_be_adjacent(village):
    if ("osm_id",) not in village.sql("SELECT name FROM pragma_table_info('nodes')"):
        village.sql("ALTER TABLE nodes ADD COLUMN osm_id INTEGER")
    village.sql("UPDATE nodes SET osm_id = 9000000000 + node_id")
    rows = table("start_node end_node speed_mph_mean \n 10 12 20 \n 12 10 30 \n 11 14 25")
    expected = [{"1 AB": 1, "2 BA": 1}, {"2 AB": 1, "1 BA": 1}, {"16 AB": 1}]
    times, shares, _ = read(village, rows)
    assert shares == expected and times == near([48 / 20 / MPH, 48 / 30 / MPH, 30 / 25 / MPH])
    rows.loc[3] = "11", "77", "25"
    uber = (rows.astype(int) + np.array([9000000000, 9000000000, 0])).set_axis(
        ["osm_start_node_id", "osm_end_node_id", "speed_mph_mean"], axis=1
    )
    _, shares, warnings = read(village, uber)
    assert shares == expected and warnings["not_placed"].rows == [4]


def test_bluetooth_readers_are_stations_or_points(shared_village, tmp_path):
    file = tmp_path / "matches.csv"
    file.write_text(
        "origin_reader_identifier,destination_reader_identifier,average_travel_time_seconds\n"
        "high,lane,50\nhigh,lane,-1\nhigh,lane,70\nlane,high,45\nlane,mill,99\n"
    )
    counts = table("link_id direction count station \n 1 AB 500 High \n 16 AB 500 Lane")
    expected = [near({"1 AB": 0.5, "16 AB": 0.5}), near({"16 BA": 0.5, "1 BA": 0.5})]
    times, shares, warnings = read(shared_village, file, counts=counts)
    assert times == [1, 0.75] and shares == expected and "'mill'" in warnings["not_placed"]
    readers = pd.DataFrame([lon_lat(-250, 9), lon_lat(9, 250)], columns=["lon", "lat"])
    readers.assign(reader_id=["high", "lane"]).to_csv(tmp_path / "Site_Identification.csv")
    assert read(shared_village, file)[1] == expected
    file.write_text("from_station,to_station,direction,seconds\nhigh,lane,BA,45\n")
    assert read(shared_village, file)[1] == expected[1:]


@pytest.mark.parametrize("ids", [(4616337, 4616325), (14, 15)], ids=["unknown", "alike by chance"])
def test_new_yorks_feed_has_its_own_ids_points_and_units(shared_village, ids):
    def points(metres):
        return " ".join(f"{lat:.6f},{lon:.6f}" for lon, lat in line(metres).coords)

    feed = pd.DataFrame({"SPEED": [20, 30], "TRAVEL_TIME": [107, 71], "STATUS": 0, "LINK_ID": ids})
    feed["LINK_POINTS"] = [points(EASTWARDS), points(WESTWARDS)]
    feed = pd.concat([feed, feed.assign(SPEED=3, STATUS=-101)])
    times, shares, warnings = read(shared_village, feed)
    assert times == near([107 / 60, 71 / 60]) and shares == [near(EAST), near(WEST)]
    assert "'LINK_ID'" in warnings["foreign_ids"]
    assert read(shared_village, feed.drop(columns="SPEED"))[0] == near(times)


def test_a_vendors_ids_give_way_to_points_or_to_one_message(shared_village):
    lon, lat = lon_lat(4, 250)
    feed = pd.DataFrame({"linkId": [770010], "lon": lon, "lat": lat, "heading": "S", "mph": 25})
    assert read(shared_village, feed)[1] == [{"16 BA": 1}]
    counts = inputs_of(shared_village, counts=feed.rename(columns={"mph": "count"})).entries
    assert counts[0].site == "link 16 BA"
    with refusing("unknown_link") as found:
        read(shared_village, pd.DataFrame({"linkId": range(900, 950), "mph": 25}))
    assert "--station-field" in found["unknown_link"]


@pytest.mark.parametrize("suffix", [".csv", ".gpkg"])
def test_locate_writes_the_matching_for_the_user_to_correct(shared_village, tmp_path, suffix):
    lines = layer(EASTWARDS, EASTWARDS, [(70, 0), (70, 500)], seconds=[80, 100, 45])
    (source := tmp_path / "lines.geojson").write_text(lines.to_json())
    placed = tmp_path / f"placed{suffix}"
    status, _, err = command(
        "locate", shared_village.folder, "--travel-times", source, "--output", placed
    )
    assert status == 0, err
    times, shares, _ = read(shared_village, placed)
    assert times == [1.5] and shares == [near(EAST)]
    rows = pd.read_csv(placed) if suffix == ".csv" else geopandas.read_file(placed)
    assert rows["status"].tolist() == ["placed", "placed", "unplaced"]
    rows.loc[2, ["links", "status"]] = "16 AB", "placed"
    assert read(shared_village, rows)[1] == [near(EAST), {"16 AB": 1}]


def test_a_whole_days_rows_do_not_calibrate_one_hour(shared_village):
    stamps = pd.date_range("2024-03-05", periods=24, freq="h")
    day = pd.DataFrame({"link_id": 4, "timestamp": stamps, "seconds": 60 + 30 * (stamps.hour == 7)})
    options = {"period_hours": 1, "calibrate_times": "tuned"}
    with_a_blank = day.drop(columns="timestamp").assign(hour=["", *map(str, range(1, 24))])
    for rows in day, with_a_blank:
        with refusing("hours_averaged"):
            read(shared_village, rows, **options)
    assert read(shared_village, day, where="timestamp=07:00..07:59", **options)[0] == [1.5]


@pytest.mark.parametrize(
    "columns",
    [
        {"speed": [10.6, 12.7], "speedKMH": [38.1, 45.8]},
        {"speed_mps": [10.6, 12.7]},
        {"averageSpeed": 50, "harmonicAverageSpeed": [38.1, 45.8], "averageTravelTime": [90, 75]},
        {"travel_time": ["1:30", "0:01:15"], "direction": ["EASTBOUND", "CLOCKWISE"]},
        {"travel_time": ["90s", "75s"], "XDSegID": [7, 8], "Bearing": ["E", "O"]},
        {"seconds": [90, 75], "from_node": [11, 14], "to_node": [14, 11]},  # ours by chance
    ],
    ids=lambda columns: ",".join(columns),
)
def test_other_vendors_columns_give_the_same(shared_village, columns):
    times, shares, _ = read(shared_village, layer(EASTWARDS, WESTWARDS, **columns))
    assert times == near([1.5, 1.25]) and shares == [near(EAST), near(WEST)]


def test_inrixs_segments_are_in_its_metadata(shared_village, npmrds):
    segments = npmrds.with_name("TMC_Identification.csv")
    segments.rename(npmrds.with_name("metadata.csv"))
    npmrds.write_text("Segment ID,Speed(miles/hour),Ref Speed(miles/hour)\n1+1,23.7,35\n")
    assert read(shared_village, npmrds)[:2] == (near([1.5]), [near(EAST)])


def test_two_ways_on_one_centre_line_are_never_merged(shared_village):
    lane = [(5, 0), (5, 500)]
    both = layer(lane, lane, seconds=[45, 60])
    right = [0.75, 1], [{"16 AB": 1}, {"16 BA": 1}]
    for here in {"dir": ["F", "T"]}, {"DIR_TRAVEL": "B", "LINK-DIR": ["7770F", "7770T"]}:
        assert read(shared_village, both.assign(**here))[:2] == right
    with refusing("none_placed"):
        read(shared_village, both.assign(segment_id=["a", "b"]))
    with refusing("ways_merged"):
        read(shared_village, both.assign(road_dir=[1, 2]))
    remedy = {"columns": "direction=road_dir", "values": "direction:2=BA"}
    assert read(shared_village, both.assign(road_dir=[1, 2]), **remedy)[:2] == right


def test_lines_that_are_drawn_backwards_are_left_out(shared_village):
    lane, bypass = [(5, 0), (5, 500)], [(400, 17), (1000, 17)]
    _, shares, warnings = read(shared_village, layer(lane, EASTWARDS[::-1], seconds=[45, 90]))
    assert shares == [{"16 AB": 1}] and "against one-way" in warnings["not_placed"]
    backwards = [[(1000, 17), (east, 17)] for east in range(400, 800, 100)]
    _, shares, warnings = read(shared_village, layer(lane, bypass, *backwards, seconds=[45] * 6))
    assert shares == [near({"4 AB": 600 / 740})] and 1 in warnings["not_placed"].rows


@pytest.mark.parametrize(
    ("parts", "right"),
    [
        ([WESTWARDS[1:], WESTWARDS[1::-1]], WEST),
        ([[(-100, -8), (-250, -8)], [(700, -23), (330, -23)]], {"1 BA": 0.3, "7 BA": 0.5}),
    ],
    ids=["one reversed", "with a gap"],
)
def test_a_line_covers_just_its_parts(shared_village, parts, right):
    shape = shapely.MultiLineString(list(map(line, parts)))
    lines = geopandas.GeoDataFrame({"seconds": [60]}, geometry=[shape], crs=4326)
    assert read(shared_village, lines)[:2] == (near([1]), [near(right)])


def test_tracks_of_one_journey_are_its_runs(shared_village):
    again = (-245, 5), (300, 6), (330, 20), (705, 20)
    times, shares, _ = read(shared_village, layer(EASTWARDS, again, journey="A", seconds=[80, 100]))
    assert times == near([1.5]) and shares == [near(EAST)]
    with refusing("bad_journey"):
        read(shared_village, layer(EASTWARDS, EASTWARDS[:2], journey="A", seconds=[90, 50]))


def test_a_segment_that_was_joined_to_links_is_shared_by_length(shared_village):
    """Links 1, 2 and 16 are 500, 300 and 500 m long."""
    over_two = table("link_id direction tmc seconds length_km \n 1 AB X 80 .8 \n 2 BA X 80 .8")
    in_one = table("link_id direction tmc seconds length_km \n 16 AB X 10 .1 \n 16 AB Y 32 .4")
    for joined, seconds in (over_two, [50, 30]), (in_one, [50, 40]):
        assert read(shared_village, joined)[0] == near(np.divide(seconds, 60))
        with refusing("totals_or_legs"):
            read(shared_village, joined.drop(columns="length_km"))
    own = read(shared_village, over_two.drop(columns="length_km"), columns="station=tmc")
    assert own[0] == near([80 / 60] * 2)


def test_a_located_table_is_read_as_its_source_is(shared_village, tmp_path):
    def located(rows):
        rows.to_csv(source := tmp_path / "times.csv", index=False)
        flags = "--travel-times", source, "--output", tmp_path / "placed.csv", "--overwrite"
        status, _, err = command("locate", shared_village.folder, *flags)
        assert status == 0, err
        return tmp_path / "placed.csv"

    joined = table("link_id direction tmc seconds length_km \n 1 AB X 80 .8 \n 2 BA X 80 .8")
    assert read(shared_village, located(joined))[0] == near([50 / 60, 30 / 60])
    point = sites((5, 250, "N", 120, 1), columns=["heading", "seconds", "length_km"])
    assert read(shared_village, located(point))[0] == near([1])
    with refusing("totals_or_legs"):
        read(shared_village, located(joined.drop(columns="length_km")))
    broken = table("journey link_id direction seconds \n A 1 AB 90 \n A 4 AB _")
    with refusing("bad_journey"):
        read(shared_village, located(broken))


def test_rows_of_one_list_keep_the_share_that_each_has_covered(shared_village):
    rows = pd.DataFrame({"links": "16 AB", "covered": [0.5, 1], "seconds": [120, 60]})
    assert read(shared_village, rows)[0] == [1, 1]


def graph_of(links):
    """From each one-way link's type and points."""
    nodes = {}
    ends = [[nodes.setdefault(of[at], len(nodes)) for at in (1, -1)] for of in links.values()]
    rows = pd.DataFrame(ends, columns=["a_node", "b_node"]).assign(
        link_id=list(links),
        link_type=[kind for kind, *_ in links.values()],
        wkb=[line(points).wkb for _, *points in links.values()],
    )
    return RoadGraph(
        RoadMap(rows.assign(direction=1, name="", capacity=1, touches_centroid=False)), radius=100
    )


@pytest.mark.parametrize("north", [-8, 0, 8])
def test_a_motorway_its_ramps_and_its_frontage_road_are_told_apart(north):
    links = {
        1: ("motorway", (0, 0), (500, 0)),
        2: ("motorway", (500, 0), (1500, 0)),
        3: ("motorway", (1500, 0), (2000, 0)),
        4: ("motorway", (2000, 20), (0, 20)),
        5: ("secondary", (0, -25), (800, -25)),
        6: ("secondary", (800, -25), (1200, -25)),
        7: ("secondary", (1200, -25), (2000, -25)),
        8: ("motorway_link", (500, 0), (800, -25)),
        9: ("motorway_link", (1200, -25), (1500, 0)),
    }
    graph = graph_of(links)
    routes = [1, 2, 3], [4], [5, 6, 7], [1, 8, 6, 7], [5, 6, 9, 3], [1, 8, 6, 9, 3], [8]
    points = (np.concatenate([links[link][1:] for link in route]) for route in routes)
    lines = [line(np.add(each, (0, north))) for each in points]
    found = graph.along_lines(list(shapely.transform(lines, graph.roads.in_metres)))
    assert [[part.link_id for part in each.parts] for each in found] == list(routes)


def test_a_line_midway_between_two_roads_is_given_to_neither():
    norths = {1: (8, 1), 2: (-8, 1), 3: (14, -1)}  # and the way that each runs
    graph = graph_of(
        {link: ("primary", *[(0, y), (600, y)][::way]) for link, (y, way) in norths.items()}
    )
    (found,) = graph.along_lines(
        [shapely.transform(line([(0, 0), (600, 0)]), graph.roads.in_metres)]
    )
    assert not found.parts and "alike" in found.doubt


def test_ends_alone_do_not_choose_between_two_ways_round_a_block():
    links = {
        1: ("primary", (-100, 0), (0, 0)),
        2: ("primary", (0, 0), (400, 0)),
        3: ("primary", (400, 0), (400, 400)),
        4: ("primary", (400, 400), (500, 400)),
    }
    twin = {5: ("primary", (0, 0), (0, 400)), 6: ("primary", (0, 400), (400, 400))}
    for graph, doubt in (graph_of(links), ""), (graph_of(links | twin), "several"):
        ends = graph.roads.in_metres(np.array([lon_lat(-100, 0), lon_lat(500, 400)]))
        assert graph.between_points(ends, metres=1000).doubt[:7] == doubt


def test_a_line_without_length_is_unplaced(graph):
    (found,) = graph.along_lines([shapely.transform(line([(5, 99)] * 2), graph.roads.in_metres)])
    assert found.doubt and not found.parts
