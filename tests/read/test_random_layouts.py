"""The same counts, written in random layouts, are read back alike."""

import datetime as dt
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import inputs_of
from village import lon_lat

# Each site's link, point and ways, and the mean of its two days' peak hours.
SITES = [
    (16, (5, 250), "N", 1),
    (16, (5, 250), "S", -1),
    (1, (-250, 5), "E", 1),
    (2, (150, 5), "E", -1),
]
WAYS = {
    "letters": {"N": "N", "S": "S", "E": "E"},
    "words": {"N": "Northbound", "S": "southbound", "E": "EAST"},
    "arrows": {"N": "S->N", "S": "N->S", "E": "W->E"},
    "degrees": {"N": 0, "S": 180, "E": 90},
    "codes": {"N": 1, "S": 5, "E": 3},
}
STAMPS = [
    "%Y-%m-%d %H:%M:%S",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d.%m.%y %H:%M",
    "%d %b %Y %H:%M",
]


def long_table(rng):
    start = dt.datetime(2025, 4, 15, 7)
    rows = [
        (*site, start + dt.timedelta(day, minutes=30 * half), lane, int(rng.integers(50, 400)))
        for site in SITES
        for day in range(2)
        for half in range(3)
        for lane in (1, 2)
    ]
    return pd.DataFrame(rows, columns=["link", "at", "way", "ab", "when", "lane", "count"])


def place_columns(rows, place):
    lon, lat = np.array([lon_lat(*at) for at in rows["at"]]).round(7).T
    return {
        "link": {"Link ID": rows["link"]},
        "two columns": {"Longitude": lon, "LAT": lat},
        "pair": {"geo_point_2d": [f"{y}, {x}" for x, y in zip(lon, lat, strict=True)]},
        "wkt": {"the_geom": [f"POINT ({x} {y})" for x, y in zip(lon, lat, strict=True)]},
    }[place]


def write(table, kind, folder, title):
    if kind == "xlsx":
        table.set_index(list(table)[:2]).to_excel(folder / "c.xlsx", startrow=2 * title)
        return folder / "c.xlsx"  # with the first two columns merged
    text = "Traffic counts\n\n" * title + table.to_csv(
        index=False, sep=";" if kind == "zip" else ","
    )
    if kind == "zip":
        with zipfile.ZipFile(folder / "c.zip", "w") as archive:
            archive.writestr("c.txt", text.encode("utf-16"))
    else:
        (folder / f"c.{kind}").write_bytes(
            (gzip.compress if kind == "gz" else bytes)(text.encode())
        )
    return folder / f"c.{kind}"


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    place=st.sampled_from(["link", "two columns", "pair", "wkt"]),
    ways=st.sampled_from(list(WAYS)),
    stamp=st.sampled_from(STAMPS),
    lanes=st.sampled_from(["rows", "rows and totals", "columns"]),
    kind=st.sampled_from(["csv", "gz", "zip", "xlsx"]),
    title=st.booleans(),
)
def test_they_read_back_alike(
    shared_village, tmp_path_factory, seed, place, ways, stamp, lanes, kind, title
):
    rng = np.random.default_rng(seed)
    rows = long_table(rng)
    peak = rows[rows["when"].dt.hour == 7].groupby(["link", "ab"])["count"].sum() / 2
    keys = ["link", "at", "way", "when"]
    options = {
        "repeats": "daily-mean",
        "where": "Start=07:00..07:59",
        "columns": {"heading": "Way"},
    }
    if lanes == "columns":
        rows = rows.pivot(index=keys, columns="lane", values="count").add_prefix("lane ")
        rows = rows.reset_index()
        options["columns"]["count"] = "lane 1+lane 2"
    elif lanes == "rows and totals":
        rows = pd.concat(
            [rows, rows.groupby(keys, as_index=False)["count"].sum().assign(lane="Razem")]
        )
    rows = rows.sample(frac=1, random_state=rng).reset_index(drop=True)
    table = pd.DataFrame(place_columns(rows, place)).assign(
        Way=rows["way"].map(WAYS[ways]), Start=rows["when"].dt.strftime(stamp)
    )
    table = table.join(rows.filter(regex="lane|count"))
    if ways == "codes":
        options["values"] = "heading:1=N,5=S,3=E"

    file = write(table, kind, tmp_path_factory.mktemp("layout"), title)
    inputs = inputs_of(shared_village, counts=file, **options)
    read = inputs.observations.table.set_index(["link_id", "direction"])["count"]
    assert read.to_dict() == pytest.approx(peak.to_dict())
    (account,) = inputs.accounts
    assert sum(account.rows.values()) == len(table) and 3 * account.rows["filtered"] == len(table)
    assert all(warning.code == "stray_row" for warning in inputs.warnings)
