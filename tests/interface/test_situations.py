"""Situations that users of matrix estimation have reported."""

import re

import numpy as np
import pandas as pd
import pytest
from findings import options_in, refused, warned
from networks import command
from reading import warnings_in


def with_row(case, **row):
    return pd.concat([case.counts, pd.DataFrame([{"direction": 1, "count": 5, **row}])])


def test_zones_that_do_not_match(yang):
    yang.add_matrix("prior", [1, 2, 3, 44], trips=yang.prior)
    assert re.findall(r"\d+", yang.refused()["zones_differ"]) == ["4", "44"]


def test_nan_and_negative_cells(yang):
    prior = yang.prior.copy()
    prior[2, 0], prior[3, 1] = np.nan, -1
    yang.add_matrix("prior", trips=prior)
    found = yang.refused()
    assert "3 to 1" in found["nan_cells"] and "--nan-as-zero" in options_in(found["nan_cells"])
    assert "4 to 2" in found["negative_cells"]
    prior[3, 1] = 0
    yang.add_matrix("prior", trips=prior)
    yang.estimate("--nan-as-zero")
    yang.add_matrix("whole", trips=yang.prior.astype("int32"))
    yang.estimate(matrix="whole", name="other")
    assert np.array_equal(yang.matrix(), yang.matrix("other"))


def test_cut_off_zones_keep_their_trips(yang):
    prior = yang.prior.copy()
    prior[2, [0, 1, 3]] = 4
    yang.add_matrix("prior", trips=prior)
    summary = yang.estimate("--max-unreachable=0.02")
    warning = warned(summary)["unreachable_trips"]
    assert summary["trips"]["unreachable"] == 12 and warning.ids == [3]
    assert re.findall(r"\d[\d.]*", warning) == ["12.0", "612", "3", "3"]
    assert np.array_equal(yang.matrix()[2], prior[2])


def test_demand_that_blocked_centroids_would_lose(sioux):
    file = sioux.write("counts.csv", sioux.counts)
    flags = "--matrix", "prior", "--counts", file, "--name", "a", "--json"
    found = refused(*command("estimate", sioux.folder, *flags))
    assert "--through-centroids" in options_in(found["blocked_centroids"])


def test_demand_that_cannot_travel_at_all(yang):
    yang.add_matrix("prior", trips=yang.prior.T)
    for flags in [], ["--max-unreachable=0.99"]:
        found = yang.refused(*flags)
        assert found.codes == ["no_paths"] and "600.0" in found[0]


def test_four_kinds_of_uncountable_link(yang):
    assert yang.refused(counts=with_row(yang, link_id=99))["unknown_link"].rows == [16]
    against = with_row(yang, link_id=5, direction=-1)
    assert yang.refused(counts=against)["against_one_way"].rows == [16]
    summary = yang.estimate(counts=with_row(yang, link_id=8).drop(index=7))
    assert warned(summary)["uncrossed_counts"].ids == ["link 8 AB"]
    assert yang.table("new_counts").iloc[-1][["count", "in_solver"]].tolist() == [5, 0]
    yang.sql("UPDATE links SET modes = 'w', capacity_ab = NULL WHERE link_id = 8")
    assert yang.refused(name="b")["closed_link"].rows == [9]


def test_counts_are_vehicles_unless_declared_pce(yang):
    flags = "--pce", 2, "--alpha", 0, "--gamma", 1e-6
    counts = pd.DataFrame({"link_id": [3], "count": [300]})
    yang.estimate(*flags, counts=counts)
    yang.estimate(*flags, "--units", "pce", counts=counts, name="flag")
    yang.estimate(*flags, counts=counts.assign(units="PCE"), name="column")
    assert [yang.matrix(name)[1, 3] for name in ("new", "flag", "column")] == pytest.approx(
        [300, 150, 150], abs=0.01
    )


def test_zero_and_null_times_and_capacities(yang):
    yang.sql("UPDATE links SET free_flow_time = 0 WHERE link_id = 3")
    yang.sql("UPDATE links SET capacity_ab = NULL WHERE link_id IN (5, 7)")
    found = yang.refused()
    ids = {tuple(problem.ids): problem for problem in found}
    assert found.codes == ["bad_link_values"]
    assert "free_flow_time" in ids[(3,)] and "'capacity'" in ids[5, 7]


@pytest.mark.parametrize("method", ["iterated", "decoupled"])
def test_directional_and_two_way_counts_in_one_file(grid, method):
    totals = grid.counts.groupby("link_id", as_index=False)["count"].sum().assign(direction="both")
    mixed = pd.concat(
        [
            totals.iloc[::2],
            grid.counts[grid.counts["link_id"] % 2 == 0].replace(
                {"direction": {1: "AB", -1: "ba"}}
            ),
        ]
    )
    flags = "--method", method, "--gap", 1e-3, "--zero-is-count"
    fit = grid.estimate(*flags, counts=mixed)["fit"]["fitted"]
    assert fit["counts"] == 270 and fit["rmse_after"] < fit["rmse_before"] / 2
    first = grid.table("new_links").iloc[0]
    assert first["error_tot"] == pytest.approx(
        first["adjusted_flow_ab"] + first["adjusted_flow_ba"] - totals["count"][0]
    )
    found = grid.refused(counts=totals.drop(columns="direction"), name="b")
    assert found.codes == ["direction_needed"]


def test_a_two_way_total_on_one_carriageway(sioux):
    counts = sioux.counts.copy()
    counts.loc[27, ["direction", "count"]] = 0, counts["count"][27] + counts["count"][42]
    assert sioux.refused(counts=counts)["both_ways_on_one_way"].rows == [29]
    sioux.estimate("--gap", 1e-3, "--values=direction:0=AB", counts=counts)
    row = sioux.table("new_counts").iloc[27]
    assert (row["count"], row["suspect"], row["cause"]) == (
        pytest.approx(counts["count"][27]),
        1,
        "about double",
    )


def test_a_turn_between_links_that_are_not_adjacent(yang):
    turns = yang.write(
        "turns.csv", pd.DataFrame({"from_link": [1, 1], "to_link": [5, 7], "count": 9})
    )
    problem = yang.refused("--turns", turns)["links_not_adjacent"]
    assert problem.rows == [3] and "turns.csv" in problem


def test_the_causes_of_a_poor_fit_are_told_apart(yang):
    counts = yang.counts.copy()
    counts.loc[12, "count"] = 400
    conflict = warnings_in(yang, counts=counts)["counts_conflict"]
    assert conflict.ids == [9] and "218" in conflict and "506" in conflict
    assert warnings_in(yang) == []
    summary = yang.estimate("--max-rounds", 1)
    assert not summary["converged"] and "stopped_early" in warned(summary).codes
    first = warned(yang.estimate("--max-iterations", 2, "--gap", 1e-9, name="b"))[0]
    assert first.code == "check_cut_short" and "--max-iterations" in options_in(first)


def test_negative_zero_and_blank_counts(yang):
    assert yang.refused(counts=with_row(yang, link_id=1, count=-3))["negative_value"].rows == [16]
    counts = pd.DataFrame({"link_id": [3, 1], "count": [0, np.nan]})
    assert yang.refused(counts=counts)["zero_counts"].rows == [2]
    summary = yang.estimate("--gamma", 1e-6, "--zero-is-count", counts=counts)
    assert warned(summary)["blank_value"].rows == [3]
    assert yang.matrix()[1, 3] == pytest.approx(0, abs=0.01)


def test_a_site_that_appears_twice(yang):
    counts = pd.DataFrame({"link_id": [3, 3], "count": [190, 220]})
    problem = yang.refused(counts=counts)["repeated_sites"]
    assert (problem.ids, problem.rows) == (["link 3 AB"], [2, 3])
    yang.estimate("--gamma", 1, "--repeats=mean", counts=counts)
    assert yang.matrix()[1, 3] == pytest.approx((160 + (190 + 220) / 2) / 2)


def test_no_counts_or_no_prior(yang):
    assert yang.refused(counts=yang.counts.iloc[:0]).codes == ["no_observations"]
    for lacking, given in {"counts": "--matrix=prior", "matrix": "--counts=x.csv"}.items():
        found = refused(*command("estimate", yang.folder, given, "--name", "a", "--json"))
        assert found["option_needed"].ids == [lacking]
    unknown = yang.refused(matrix="prio")["unknown_matrix"]
    assert unknown.ids == ["prio"] and "'prior'" in unknown
    yang.add_matrix("prior", trips=0 * yang.prior)
    assert yang.refused().codes == ["no_trips"]
    assert yang.at(yang.folder / "matrices").refused().codes == ["not_a_project"]


def test_check_lists_every_problem_at_once_and_writes_nothing(yang):
    yang.sql("UPDATE links SET free_flow_time = NULL WHERE link_id = 3")
    counts = pd.concat(
        [
            with_row(yang, link_id=99),
            pd.DataFrame({"link_id": [1], "direction": "up", "count": "many"}),
        ]
    )
    yang.add_matrix("prior", trips=-yang.prior)
    files = {file: file.read_bytes() for file in yang.folder.rglob("*") if file.is_file()}
    flags = "--name", "prior", "--alpha", "alfa", "--turns", "none.csv", "--json"
    found = refused(*yang.command("check", *flags, counts=counts))
    assert found["bad_link_values"].ids == [3] and found["unknown_field"].ids == ["alfa"]
    assert found["unknown_link"].rows == [16] and "none.csv" in found["no_file"]
    assert found["unknown_value"].rows == found["not_a_number"].rows == [17]
    assert {"negative_cells", "replaces_input"} <= set(found.codes)
    assert files == {file: file.read_bytes() for file in yang.folder.rglob("*") if file.is_file()}


def test_a_run_beyond_the_memory_is_refused_with_its_need(yang):
    assert "0.4 GB" in yang.refused("--max-memory", 0.1)["out_of_memory"]


def test_a_core_that_sums_the_others(yang):
    yang.add_matrix("prior", car=yang.prior, van=yang.prior / 3, total=yang.prior * 4 / 3)
    found = yang.refused()
    assert found["several_cores"].ids == ["car", "total", "van"]
    assert found.codes == ["several_cores"]


def test_mix_ups_that_would_fit_the_wrong_thing(yang):
    bands = yang.write(
        "bands.csv", pd.DataFrame({"from_length": [0], "to_length": 5, "share": 0.5})
    )
    assert yang.refused("--trip-lengths", bands).codes == ["empty_band"]
    assert yang.refused("--columns", "count=AM")["unknown_column"].ids == ["AM"]
    trucks = with_row(yang, link_id=1, **{"class": "truck"})
    assert yang.refused(counts=trucks)["unknown_class"].rows == [16]
    yang.add_matrix("two", car=yang.prior, truck=yang.prior / 9)
    (file := yang.folder / "a.yml").write_text("classes: [{name: Car}, {name: lorry}]")
    assert "'lorry'" in yang.refused("--config", file, matrix="two")["several_cores"]
    found = refused(*yang.command("compare", "--with", "prior", "--json", matrix="two"))
    assert "'car'" in found["unknown_core"]


def test_what_one_row_of_a_total_states_holds_for_all(yang):
    rows = {"name": ["East", "east"], "link_id": [13, 14], "count": [218, None]}
    totals = yang.write(
        "totals.csv", pd.DataFrame(rows | {"class": ["trips", ""], "hold_out": ["", "yes"]})
    )
    held = yang.estimate("--link-totals", totals)["fit"]["held_out"]
    assert held["counts"] == 1 and held["rmse_after"] < 20


def test_a_run_is_refused_for_size_before_any_route_is_searched(yang, monkeypatch):
    monkeypatch.delattr("aeq_odpfe.routes.shortest_paths._skim")
    problem = yang.refused("--max-memory", 0.1)["out_of_memory"]
    assert re.findall(r"(?<![\d.])\d+(?![\d.])", problem) == [
        "4",
        "4",
        "14",
    ]  # zones, cells, counts


def test_path_flows_past_the_limit_are_refused_before_estimating(yang, monkeypatch):
    monkeypatch.setattr("aeq_odpfe.core.limits.MAX_LISTED_CELLS", 3)
    problem = yang.refused("--path-flows", yang.folder.parent / "paths.csv")["too_many_paths"]
    assert re.findall(r"\d+", problem) == ["4", "3"] and "--path-flows" in options_in(problem)
    yang.estimate()
