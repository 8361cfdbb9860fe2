"""Sums of columns and rows, filters and factors; and what is plainly a mistake."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from findings import Found, options_in, refused, refusing
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import command
from reading import as_read, inputs_of, table, warnings_in
from village import sites

import aeq_odpfe

BY_DIRECTION = {"link 1 AB": 10, "link 1 BA": 20, "link 4 AB": 30, "link 7 BA": 40}


@pytest.mark.parametrize(
    "names, columns",
    [
        ("am_ab am_ba", "count=am_ab"),
        ("am_ab am_ba", "count=am"),
        ("AB_Flow BA_Flow", "count=AB_Flow"),
        ("FlowAB FlowBA", "count=flow"),
        ("count_ab count_ba", None),
        ("AB BA", None),
        ("there back", "count:AB=there,count:BA=back"),
        ("EB WB", None),
        ("vol_eb vol_wb", "count=vol_eb"),
    ],
)
def test_a_column_for_each_direction_beside_the_links_own(shared_village, names, columns):
    filling = "_" if "eb" in names.lower() else 0
    counts = table(
        f"link_id direction {names} \n 1 0 10 20 \n 4 1 30 {filling} \n 7 -1 {filling} 40"
    )
    assert as_read(shared_village, counts, columns=columns) == BY_DIRECTION


def test_one_direction_alone_and_the_sum_of_both(shared_village):
    counts = table("link_id am_ab am_ba \n 1 10 20")
    assert as_read(shared_village, counts, columns="count:AB=am_ab") == {"link 1 AB": 10}
    assert as_read(shared_village, counts, columns="count=am_ab+am_ba") == {"link 1 both ways": 30}
    alone = table("link_id direction am_ba \n 1 0 20")
    assert as_read(shared_village, alone, columns="count=am_ba") == {"link 1 BA": 20}


def test_columns_for_classes(village):
    village.add_matrix("two", car=village.prior, hgv=village.prior / 9)
    counts = table("link_id direction cars taxis lorries \n 1 AB 5 6 7 \n 2 BA 1 2 _")
    columns = {"count:car": "cars+taxis", "count:hgv": "lorries"}
    expected = {"link 1 AB car": 11, "link 1 AB hgv": 7, "link 2 BA car": 3}
    assert as_read(village, counts, matrix="two", core="car,hgv", columns=columns) == expected


def test_a_sum_with_a_gap_is_skipped_and_not_taken_for_less(shared_village):
    columns = table("link_id h07 h08 a+b \n 4 1 2 9 \n 7 3 _ 9")
    assert as_read(shared_village, columns, columns="count=h07+H08") == {"link 4 AB": 3}
    assert set(as_read(shared_village, columns, columns="count=a+b").values()) == {9}
    rows = table("link_id count \n 4 1 \n 4 2 \n 7 3 \n 7 _ \n 3 1 \n 3 0 \n 5 1")
    with refusing("uneven_sum") as found:
        as_read(shared_village, rows, repeats="sum")
    assert found[0].rows == [7]
    rows["lane"] = [1, 2, 1, 2, 1, 2, 1]
    assert as_read(shared_village, rows, repeats="sum") == {
        "link 4 AB": 3,
        "link 3 AB": 1,
        "link 5 AB": 1,
    }
    found = Found(inputs_of(shared_village, counts=rows, repeats="sum").warnings)
    assert found["blank_in_sum"].rows == [3]
    means = as_read(shared_village, rows, repeats="mean", zero_is_missing=True)
    assert means == {"link 4 AB": 1.5, "link 7 BA": 3, "link 3 AB": 1, "link 5 AB": 1}


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from(["sum", "mean"]))
def test_merged_rows_are_those_of_pandas(shared_village, seed, how):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "link_id": rng.choice([1, 2, 9], 40),
            "direction": rng.choice(["AB", "1", "ba", "-1"], 40),
            "batch": rng.integers(1, 4, 40),
            "lane": range(40),
            "count": rng.integers(0, 99, 40),
            "std": 3.0,
        }
    )
    options = {
        "where": {"batch": [1, 3]},
        "repeats": how,
        "count_factor": 2.5,
        "zero_is_count": True,
    }
    read = inputs_of(shared_village, counts=rows, **options).observations.table
    kept = rows.query("batch != 2").replace({"direction": {"AB": 1, "1": 1, "ba": -1, "-1": -1}})
    groups = kept.groupby(["link_id", "direction"], sort=False)["count"]
    assert read["count"].tolist() == pytest.approx(2.5 * groups.agg(how).to_numpy())
    power = 0.5 if how == "sum" else -0.5
    assert read["std"].tolist() == pytest.approx(7.5 * groups.size().to_numpy() ** power)


@pytest.mark.parametrize(
    "cells, where, kept",
    [
        (["7", "07", 7.0, "7,0", "17", "x"], "a=7", 4),
        (["AM", "am ", "PM", "MD"], "a=am", 2),
        (["AM", "PM", "MD"], "a=AM,PM", 2),
        (["AM", "PM", "MD"], ["a=AM", "a=MD"], 2),
        (["Main St, North", "North St"], "a=Main St, North", 1),
        ([True, "1", "yes", 0, "no"], {"a": True}, 3),
        ([6, 7, 8, 9, 10], "a=7..9", 3),
        (
            ["7:00", "07:45:00", "7:15 AM", "7:15 PM", "8:00", datetime.time(7, 30)],
            "a=07:00..07:45",
            4,
        ),
        (["2024-05-01 07:00", "2024-05-02T07:00", "2024-05-01"], "a=2024-05-01", 2),
        (["7:00 a.m.", "7:00 p.m.", "7:00PM"], "a=07:00", 1),
        (["", None, "x"], "a=", 2),
        (["1 or 1=1", "__import__('os')", "2"], {"a": "__import__('os')"}, 1),
    ],
)
def test_where_compares_values(shared_village, cells, where, kept):
    counts = pd.DataFrame({"link_id": 4, "count": 1, "a": pd.Series(cells, dtype=object)})
    assert as_read(shared_village, counts, where=where, repeats="sum") == {"link 4 AB": kept}


@pytest.mark.parametrize(
    "options, code, rows, named",
    [
        ({"where": "dya=Mon"}, "unknown_column", [], ["--where", "'dya'", "'day'"]),
        ({"where": "day=Sun"}, "nothing_left", [], ["day", "Sun", "Mon"]),
        ({"where": "day>=3"}, "bad_value", [], ["--where", "day>=3"]),
        ({"columns": "count=h07+h09"}, "unknown_column", [], ["'h07+h09'", "'h07'"]),
        ({"columns": "count=h07+day"}, "not_a_number", [1], ["day", "'Mon'"]),
        ({"columns": "count:bus=h07,count:tram=h07"}, "unknown_class", [1], ["'bus'"]),
    ],
)
def test_faults_in_the_options(shared_village, options, code, rows, named):
    with refusing(code) as found:
        as_read(shared_village, table("link_id day count h07 \n 4 Mon 1 2"), **options)
    assert found.rows(code) == rows and all(each in found[0] for each in named)


def test_flags_file_and_python_agree_and_are_recorded(village):
    flows = village.counts.assign(a=village.counts["count"] / 8, b=village.counts["count"] / 8)
    counts = pd.concat([flows.assign(lane=lane).drop(columns="count") for lane in (1, 2, 3)])
    options = {"columns": {"count": "a+b"}, "where": {"lane": [1, 2]}, "repeats": "sum"}
    options |= {"count_factor": 2, "zero_is_missing": True}
    flags = "--columns count=a+b --where lane=1 --where lane=2 --repeats sum --count-factor 2"
    village.estimate(*flags.split(), "--zero-is-missing", counts=counts)
    assert village.table("new_counts")["count"].tolist() == village.counts["count"].tolist()
    result = aeq_odpfe.estimate(village.assignment(), counts, **options)
    assert result.counts["count"].tolist() == village.counts["count"].tolist()

    recorded = command("settings", village.folder, "new")[1]
    for name, text in ("file", yaml.safe_dump(options)), ("again", recorded):
        (file := village.folder / "a.yml").write_text(text)
        village.estimate("--config", file, counts=counts, name=name)
        assert np.array_equal(village.matrix(name), village.matrix())


def test_many_raw_rows_reduce_to_few_observations(village):
    surveys = [village.counts.assign(survey=number) for number in range(1500)]
    raw = village.write("raw.csv", pd.concat(surveys))
    assert "--repeats" in options_in(village.refused(counts=raw)["too_many_observations"])
    assert list(as_read(village, raw, repeats="mean").values()) == village.counts["count"].tolist()


def test_a_field_that_is_zero_where_nothing_was_counted(sioux):
    counts = sioux.counts.assign(count=sioux.counts["count"].where(sioux.counts.index % 4 == 0, 0))
    for found in (
        refused(*sioux.command("check", "--json", counts=counts)),
        sioux.refused(counts=counts),
    ):
        assert found.codes == ["zero_counts"] and "--zero-is-missing" in options_in(found[0])
    summary = sioux.estimate("--zero-is-missing", "--check", "none", counts=counts, name="b")
    assert summary["trips"]["after"] == pytest.approx(sioux.truth.sum(), rel=0.05)
    assert summary["fit"]["fitted"]["counts"] == 19 and not summary["warnings"]


@pytest.mark.parametrize("factor", [0.1, 10])
def test_counts_of_another_period(village, factor):
    counts = village.counts.assign(count=0.8 * factor * village.counts["count"])
    checked = refused(*village.command("check", "--json", counts=counts))
    for found in checked, village.refused(counts=counts):
        assert found.codes == ["off_scale"] and str(factor) in found[0].split()
        assert "--count-factor" in options_in(found[0])
    assert not warnings_in(village, "--count-factor", 1 / factor, counts=counts)


@pytest.mark.parametrize(
    "row", ["1 AB 11 10", "1 BA 10 11", "1 AB 12 11", "1 both 12 11", "4 _ 31 30"]
)
def test_ids_and_nodes_that_contradict_each_other(shared_village, row):
    with refusing("link_contradicts_nodes") as found:
        as_read(shared_village, table(f"link_id direction from_node to_node count \n {row} 1"))
    assert set(re.findall(r"\d+", row)) <= set(re.findall(r"\d+", found[0]))
    assert found[0].rows == [1]


def test_ids_and_nodes_that_agree(shared_village):
    travelled = table("link_id direction from_node to_node count \n 1 BA 11 10 1 \n 7 BA 33 32 2")
    links_own = table("link_id direction a_node b_node count \n 1 BA 10 11 1 \n 7 -1 32 33 2")
    for counts in travelled, links_own:
        assert as_read(shared_village, counts) == {"link 1 BA": 1, "link 7 BA": 2}


def test_in_gmns_measurements_the_nodes_name_the_link(shared_village):
    counts = table(
        "measurement_type link_id from_node_id to_node_id count \n"
        "link 7 11 10 500 \n link 7 11 14 400"
    )
    assert as_read(shared_village, counts) == {"link 1 BA": 500, "link 16 AB": 400}
    (warning,) = inputs_of(shared_village, counts=counts).warnings
    assert (warning.code, warning.rows) == ("nodes_overrule_link", [1, 2])


@pytest.mark.parametrize("column, on, off", [("activate", 1, 0), ("Exclude", "no", "yes")])
def test_rows_that_are_switched_off_are_named(village, column, on, off):
    counts = village.counts.assign(**{column: np.resize([on, off], len(village.counts))})
    lines = list(range(3, len(counts) + 2, 2))
    assert warnings_in(village, counts=counts)["switched_off"].rows == lines
    assert not warnings_in(village, "--where", f"{column}={on}", counts=counts)
    assert not warnings_in(village, counts=counts.assign(**{column: on}))


@pytest.mark.parametrize(
    "column, values, code, remedy",
    [
        ("demand_period", ["AM", "PM"], "several_periods", "--where demand_period=AM"),
        (
            "upper_bound_flag2",
            [0, 1],
            "bound_not_read",
            "--columns upper_bound_flag=upper_bound_flag2",
        ),
    ],
)
def test_columns_that_would_be_ignored(village, column, values, code, remedy):
    counts = village.counts.assign(**{column: np.resize(values, len(village.counts))})
    assert remedy in village.refused(counts=counts)[code]
    assert not warnings_in(village, *remedy.split(), counts=counts)
    assert not warnings_in(village, counts=counts.assign(**{column: values[0]}))


def test_a_title_above_a_header_of_unknown_names(village):
    for separator in ",", ";":
        (file := village.folder / "a.csv").write_text(
            "County survey\nID,WAY,AADT\n1,AB,9\n".replace(",", separator)
        )
        assert "ID, WAY, AADT" in village.refused(counts=file)["columns_needed"]


def test_a_zero_for_the_direction_that_a_link_lacks(shared_village):
    counts = table("link_id direction EB WB \n 4 1 500 0 \n 7 -1 0 400")
    assert as_read(shared_village, counts) == {"link 4 AB": 500, "link 7 BA": 400}
    with refusing("heading_against_link") as found:
        as_read(shared_village, counts.assign(WB=9))
    assert found[0].rows == [1]


def test_repeats_do_not_merge_the_places_of_a_station(shared_village):
    counts = sites((-250, 0, "E", 1), (-250, 0, "E", 2), (1300, 0, "E", 4))
    counts = counts.assign(station="A", lane=[1, 2, 1])
    assert as_read(shared_village, counts, repeats="sum") == {"link 1 AB": 3, "link 9 AB": 4}


def test_a_mean_over_periods_is_refused(village):
    counts = pd.concat([village.counts.assign(period=period) for period in ("AM", "PM")])
    found = village.refused("--repeats", "mean", counts=counts)
    assert found["several_periods"].ids == ["period"]


def test_a_gap_in_a_column_for_a_direction_is_no_short_sum(shared_village):
    counts = table("link_id NB SB EB \n 16 1 2 _ \n 16 _ 2 _ \n 17 3 4 _ \n 17 _ _ _")
    assert as_read(shared_village, counts, repeats="sum") == {"link 16 BA": 4}


def test_a_row_of_totals_is_not_added_to_its_parts(shared_village):
    counts = table("link_id time count \n 4 7:00 1 \n 4 7:15 2 \n 4 Total 3 \n 7 Total 5")
    assert as_read(shared_village, counts, repeats="sum") == {"link 4 AB": 3, "link 7 BA": 5}


def test_a_choice_that_matches_no_row_is_refused(village):
    found = village.refused("--where", "day=Tue,Wedn", counts=village.counts.assign(day="Tue"))
    assert "Wedn" in found["unmatched_choice"] and "Tue" not in found["unmatched_choice"]
