"""Synthetic files in the layouts that agencies publish. Options alone have to read them."""

import shlex

import geopandas
import pandas as pd
import pytest
from findings import warned
from networks import command
from village import lon_lat, trips

# Metres east and north, the link, and its directions by compass.
SITES = [
    (-250, 4, 1, {"E": 1, "W": -1}),
    (1300, -6, 9, {"E": 1, "W": -1}),
    (1520, 300, 14, {"N": 1, "S": -1}),
    (5, 250, 16, {"N": 1, "S": -1}),
    (-3, -250, 17, {"N": 1, "S": -1}),
]


def true_counts(case):
    flows = case.counts.set_index(["link_id", "direction"])["count"]
    rows = [
        (*lon_lat(east, north), link, way, heading, flows[link, way])
        for east, north, link, ways in SITES
        for heading, way in ways.items()
    ]
    return pd.DataFrame(rows, columns=["lon", "lat", "link_id", "way", "heading", "flow"])


def annual_flows(case, folder):
    """A shapefile on the British grid, with a column for each vehicle class and a row a year."""
    true = true_counts(case)
    this_year = pd.DataFrame(
        {
            "year": 2023,
            "dir_travel": true.heading,
            "cars_taxis": 7 * true.flow,
            "LGVs": 3 * true.flow,
        }
    )
    points = geopandas.points_from_xy(true.lon, true.lat, crs=4326).to_crs(27700)
    layer = geopandas.GeoDataFrame(this_year, geometry=points)
    pd.concat([layer, layer.assign(year=2020, LGVs=0)]).to_file(folder / "aadf.shp")
    return (
        "--counts aadf.shp --columns heading=dir_travel,count=cars_taxis+LGVs"
        " --where year=2023 --count-factor 0.1"
    )


def signal_counts(case, folder):
    wide = true_counts(case).pivot(index=["lat", "lon"], columns="heading", values="flow")
    wide = wide.add_suffix("B").rename_axis(["Latitude", "Longitude"])
    (folder / "signals.csv").write_text("# Traffic signals, peak hour\n" + wide.to_csv())
    return "--counts signals.csv"


def counter_export(case, folder):
    true = true_counts(case)
    rows = [
        true.assign(Time=f"{hour}:{minute:02}", Vehicles=true.flow * share)
        for hour, share in ((7, 0.25), (8, 0.1))
        for minute in (0, 15, 30, 45)
    ]
    table = pd.concat(rows)[["lon", "lat", "heading", "Time", "Vehicles"]]
    title = "Volume report\nSurvey:,spring\n\n"
    (folder / "export.csv").write_text(title + table.to_csv(index=False))
    return "--counts export.csv --columns count=Vehicles --where Time=07:00..07:45 --repeats sum"


def turning_movements(case, folder):
    legs = [[5], [1], [3], [2, 4]]
    row = {
        heading + turn: trips(case, legs[arm], legs[(arm + step) % 4])
        for arm, heading in enumerate(["NB", "EB", "SB", "WB"])
        for step, turn in enumerate("LTR", 1)
    }
    pd.DataFrame([{"INTID": 11, **row}]).to_csv(folder / "turns.csv", index=False)
    return "--turns turns.csv --columns node=INTID"


def hourly_by_station(case, folder):
    true = true_counts(case).merge(case.links[["link_id", "stn"]])
    hours = {f"h{hour:02}": true.flow / 2 if hour in (7, 8) else 5 for hour in range(24)}
    table = pd.DataFrame({"STATION_ID": true.stn, "DIR": true.heading + "B", **hours})
    table.to_csv(folder / "hours.csv", index=False)
    return "--counts hours.csv --columns station=STATION_ID,count=h07+h08 --station-field stn"


def dtalite_sensors(case, folder):
    true = true_counts(case).merge(case.links[["link_id", "a_node", "b_node"]])
    table = pd.DataFrame(
        {
            "sensor_id": true.index,
            "from_node_id": true.a_node.where(true.way > 0, true.b_node),
            "to_node_id": true.b_node.where(true.way > 0, true.a_node),
            "count": true.flow,
            "upper_bound_flag1": 0,
            "demand_period": "AM",
            "activate": 1,
        }
    )
    others = [table.assign(count=5, activate=0), table.assign(count=5, demand_period="PM")]
    bound = table.head(1).assign(count=99_999, upper_bound_flag1=1)
    pd.concat([table, *others, bound]).to_csv(folder / "sensor_data.csv", index=False)
    return "--counts sensor_data.csv --where activate=1 --where demand_period=AM"


@pytest.mark.parametrize(
    "layout",
    [
        annual_flows,
        signal_counts,
        counter_export,
        turning_movements,
        hourly_by_station,
        dtalite_sensors,
    ],
)
def test_a_layout_reaches_the_true_matrix(village, layout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = shlex.split(layout(village, tmp_path))
    status, out, err = command(
        "estimate", village.folder, "--matrix", "prior", "--name", "new", "--json", *flags
    )
    assert status == 0 and not warned(out), out + err
    counts = village.table("new_counts").query("bound == ''")
    assert len(counts) >= 10 and (counts["before"] / counts["count"]).tolist() == pytest.approx(
        [0.8] * len(counts)
    )
    assert village.matrix().sum() == pytest.approx(village.truth.sum(), rel=0.02)
