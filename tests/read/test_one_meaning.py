"""Counts that are repeated, missing or switched off give what clean ones give, or are refused."""

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from findings import Found, options_in, refusing
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import as_read, inputs_of, table
from village import sites


@pytest.fixture
def clean(shared_yang):
    return shared_yang.counts.query("count > 100").round()


def by_site(counts):
    pairs = zip(counts["link_id"], counts["count"], strict=True)
    return pytest.approx({f"link {link} AB": count for link, count in pairs})


def quarters(counts, **more):
    """They differ, so that none is a copy of another."""
    shares = zip((0, 15, 30, 45), (0.22, 0.24, 0.26, 0.28), strict=True)
    parts = [
        counts.assign(time=f"07:{minute:02}", count=share * counts["count"], **more)
        for minute, share in shares
    ]
    return pd.concat(parts, ignore_index=True)


def lanes(counts):
    parts = (1, 0.55), (2, 0.45)
    return pd.concat(counts.assign(lane=lane, count=of * counts["count"]) for lane, of in parts)


@pytest.mark.parametrize("parts", [lanes, quarters])
def test_parts_are_never_averaged_unasked(shared_yang, clean, parts):
    with refusing("repeated_sites") as found:
        as_read(shared_yang, parts(clean))
    assert len(found[0].ids) == len(clean) and "--repeats" in options_in(found[0])
    assert as_read(shared_yang, parts(clean), repeats="sum") == by_site(clean)


def test_equal_lanes_are_no_copies(shared_yang, clean):
    halves = pd.concat(clean.assign(lane=lane, count=clean["count"] / 2) for lane in (1, 2))
    with refusing("repeated_sites"):
        as_read(shared_yang, halves)
    assert as_read(shared_yang, halves, repeats="sum") == by_site(clean)


@settings(max_examples=12)
@given(st.data(), st.sampled_from([None, "sum", "daily-mean"]), st.booleans())
def test_any_rows_may_come_again_in_any_order(shared_yang, data, repeats, is_numbered):
    clean = shared_yang.counts.query("count > 100").round()
    rows = quarters(lanes(clean), date="2025-03-18") if repeats else clean
    again = data.draw(st.lists(st.integers(0, len(rows) - 1), min_size=1, max_size=30))
    copied = pd.concat([rows, rows.iloc[again]]).sample(frac=1, random_state=len(again))
    copied = copied.assign(fid=range(len(copied))) if is_numbered else copied
    assert as_read(shared_yang, copied, repeats=repeats) == by_site(clean)


def test_a_file_twice_gives_the_matrix_of_the_file_once(sioux):
    counts = sioux.counts[::2].eval("count = count * (1 + link_id % 7 / 100)")
    sioux.estimate("--check=none", counts=counts, name="once")
    summary = sioux.estimate(
        "--check=none", "--counts", sioux.write("b.csv", counts), counts=counts
    )
    assert np.array_equal(sioux.matrix(), sioux.matrix("once"))
    assert [reading["fates"]["skipped"] for reading in summary["reading"]] == [0, len(counts)]


def test_two_surveys_of_a_site_become_one_observation_if_asked(shared_yang, clean):
    surveys = [clean.assign(station="a"), clean.eval("count = 1.2 * count").assign(station="b")]
    for counts, repeats in (surveys, None), (pd.concat(surveys), None), (pd.concat(surveys), "sum"):
        with refusing("repeated_sites"):
            as_read(shared_yang, counts, repeats=repeats)
    assert as_read(shared_yang, surveys, repeats="mean") == by_site(
        clean.eval("count = 1.1 * count")
    )


def test_a_sum_never_doubles(shared_yang, clean):
    hour = quarters(clean, date="2025-03-18")
    days = pd.concat([hour, hour.assign(date="2025-03-19")])
    revised = pd.concat([hour, hour.eval("count = count + 1")])
    with_total = pd.concat([lanes(clean), clean.assign(lane=0)])
    for code, counts, remedy, share in (
        ("several_days", days, {"repeats": "daily-mean"}, 1),
        ("repeated_time", revised, {"count_factor": 0.5}, 1),
        ("likely_total", with_total, {"where": "lane=1,2"}, 1),
    ):
        with refusing(code):
            as_read(shared_yang, counts, repeats="sum", count_factor=None)
        read = as_read(shared_yang, counts, **{"repeats": "sum"} | remedy)
        assert list(read.values()) == pytest.approx(list(share * clean["count"]), abs=2.01)
    assert as_read(shared_yang, pd.concat([clean, clean]), repeats="sum") == by_site(clean)


def test_a_site_with_a_gap_is_skipped(shared_yang, clean):
    busy = clean.query("count > 200")
    hour = quarters(lanes(busy))
    is_gap = hour["time"].isin(["07:15", "07:30"]) & (hour["link_id"] == 5)
    rest = by_site(busy.query("link_id != 5"))
    down = hour.assign(count=hour["count"].where(~is_gap, 0))
    for counts in hour[~is_gap], hour[~(is_gap & (hour["lane"] == 1))], down:
        assert as_read(shared_yang, counts, repeats="sum") == rest
    kept = as_read(shared_yang, down, repeats="sum", zero_is_count=True)
    assert kept["link 5 AB"] == pytest.approx(0.5 * 228)


def test_sites_may_differ_in_lanes_and_intervals_but_not_in_their_hours(shared_yang):
    rows = "link_id time count \n 1 07:00 90 \n 1 07:30 110"
    hour = quarters(pd.DataFrame({"link_id": [3, 5], "count": 200}))
    expected = pytest.approx(dict.fromkeys(["link 1 AB", "link 3 AB", "link 5 AB"], 200))
    assert as_read(shared_yang, pd.concat([table(rows), hour]), repeats="sum") == expected
    longer = pd.concat(
        [hour, quarters(hour[:1].assign(link_id=1)), table(f"{rows} \n 1 08:00 9")[2:]]
    )
    with refusing("uneven_sum"):
        as_read(shared_yang, longer, repeats="sum")
    parts = table("link_id part count \n 1 a 90 \n 1 b 110 \n 3 a 70 \n 3 b 130 \n 5 a 200")
    with refusing("uneven_sum"):
        as_read(shared_yang, parts, repeats="sum")
    assert as_read(shared_yang, parts, repeats="sum", where="part=*") == expected
    assert as_read(shared_yang, parts.rename(columns={"part": "Lane"}), repeats="sum") == expected


def test_a_day_on_which_the_counter_was_down_is_not_in_the_mean(shared_yang):
    days = table("link_id day count \n 1 Tue 220 \n 1 Wed 0 \n 1 Thu 230")
    assert as_read(shared_yang, days, repeats="mean") == {"link 1 AB": 225}


@pytest.mark.parametrize(
    "column, on, off",
    [
        ("exclude", 0, 1),
        ("Exclude", "", "x"),
        ("is_valid", "yes", "no"),
        ("use", "x", ""),
        ("Use count", "", "N"),
        ("status", "ok", "Rejected"),
    ],
)
def test_a_column_that_switches_rows_off_is_heeded(shared_yang, clean, column, on, off):
    is_off = clean["link_id"] % 3 == 0
    counts = clean.assign(**{column: np.where(is_off, off, on)})
    assert as_read(shared_yang, counts) == by_site(clean[~is_off])
    rows = Found(inputs_of(shared_yang, counts=counts).warnings).rows("switched_off")
    assert rows == list(1 + np.flatnonzero(is_off))


def test_an_unclear_switch_and_several_periods_are_asked_about(shared_yang, clean):
    first = clean["link_id"] < 5
    for code, column, one, other in (
        ("unclear_switch", "exclude", "no", "maybe"),
        ("several_periods", "time_period", "AM", "MD"),
    ):
        counts = clean.assign(**{column: np.where(first, one, other)})
        with refusing(code) as found:
            as_read(shared_yang, counts)
        assert found[0].ids == [column] and options_in(found[0]) == {"--where"}
        assert as_read(shared_yang, counts, where=f"{column}={one}") == by_site(clean[first])
        assert as_read(shared_yang, counts, where=f"{column}=*") == by_site(clean)


def test_a_filter_that_would_leave_the_sums_short(shared_yang, clean):
    kinds = pd.concat([clean.assign(vehicle="car"), clean.assign(vehicle="van", count=9)])
    with refusing("unmatched_choice"):
        as_read(shared_yang, kinds, where="vehicle=car,vans", repeats="sum")
    hours = pd.concat(clean.assign(time=f"0{hour}:00-0{hour + 1}:00") for hour in (6, 7, 8))
    with refusing("cut_interval"):
        as_read(shared_yang, hours, where="time=06:30..08:30", repeats="sum")


def test_another_class_is_not_taken_for_the_only_one(shared_yang, clean):
    trucks = clean.assign(**{"class": "truck"})
    with refusing("other_class") as found:
        as_read(shared_yang, trucks)
    assert found[0].ids == ["truck"] and options_in(found[0]) == {"--values"}
    assert len(as_read(shared_yang, trucks, values="class:truck=trips")) == len(clean)


def test_both_directions_of_a_road_that_is_drawn_as_two_links(shared_sioux, shared_village):
    one = table("link_id direction count \n 1 both 9000")
    assert as_read(shared_sioux, one) == {"links 1, 3": 9000}
    each = table("link_id direction count \n 1 both 4500 \n 3 both 4400")
    with refusing("both_ways_on_one_way") as found:
        as_read(shared_sioux, each)
    assert found[0].rows == [1, 2]
    assert list(as_read(shared_sioux, each, values="direction:both=AB,0=AB").values()) == [
        4500,
        4400,
    ]
    with refusing("both_ways_on_one_way"):
        as_read(shared_village, table("link_id direction count \n 4 both 1500"))


def test_both_directions_of_a_one_way_street_are_its_own(village):
    village.sql("UPDATE links SET name = 'Back Street' WHERE link_id IN (6, 7, 8)")
    assert as_read(village, table("link_id direction count \n 4 both 700")) == {"link 4 AB": 700}


def test_headings_from_one_point_to_another_are_asked_about(shared_village):
    counts = sites((-250, 5, "WE", 600), (5, 250, "SN", 500))
    with refusing("heading_pairs") as found:
        as_read(shared_village, counts)
    assert found[0].ids == ["WE", "SN"]
    read = as_read(shared_village, counts, values="heading:WE=E,SN=N")
    assert read == {"link 1 AB": 600, "link 16 AB": 500}


def test_whether_counts_include_the_preload_has_to_be_said(yang, clean):
    yang.sql("ALTER TABLE links ADD COLUMN buses NUMERIC")
    yang.sql("UPDATE links SET buses = 20 WHERE link_id = 3")
    with refusing("preload_unclear") as found:
        as_read(yang, clean, preload="buses")
    assert found[0].rows == [3] and options_in(found[0]) == {"--units"}
    for counts, units, offset in (clean, "pce", 20), (clean, "vehicles", 0), (clean[3:], None, 0):
        read = inputs_of(yang, counts=counts, preload="buses", units=units)
        assert read.observations.offset.sum() == offset


def test_a_hidden_column_of_counts_has_to_be_named(shared_yang, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["link_id", "count", "corrected"])
    book.active.append([1, 150, 220])
    book.active.column_dimensions["B"].hidden = True
    book.save(file := tmp_path / "counts.xlsx")
    with refusing("hidden_column"):
        as_read(shared_yang, file)
    for column, count in ("count", 150), ("corrected", 220):
        assert as_read(shared_yang, file, columns=f"count={column}") == {"link 1 AB": count}


def test_a_system_that_puts_a_layer_elsewhere_in_its_region(shared_village):
    counts = sites((-250, 5, "E", 600))
    points = geopandas.points_from_xy(counts.pop("lon"), counts.pop("lat"), crs=4326).to_crs(32630)
    layer = geopandas.GeoDataFrame(counts, geometry=points)
    with refusing("crs_contradicted"):
        as_read(shared_village, layer, crs="EPSG:23030")
    assert as_read(shared_village, layer, crs="EPSG:27700") == {"link 1 AB": 600}


def test_a_table_that_gives_nothing(shared_yang, clean):
    with refusing("empty_table"):
        as_read(shared_yang, [clean, clean.assign(count=np.nan)])
