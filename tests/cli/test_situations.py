"""Situations that users of matrix estimation have reported."""

import numpy as np
import pandas as pd
import pytest
from networks import command
from reading import warnings_of


def with_row(case, **row):
    return pd.concat([case.counts, pd.DataFrame([{"direction": 1, "count": 5, **row}])])


def test_zones_that_do_not_match(yang):
    yang.add_matrix("prior", [1, 2, 3, 44], trips=yang.prior)
    assert "Missing from it: 4. Only in it: 44." in yang.refusal()


def test_nan_and_negative_cells(yang):
    prior = yang.prior.copy()
    prior[2, 0], prior[3, 1] = np.nan, -1
    yang.add_matrix("prior", trips=prior)
    message = yang.refusal()
    assert (
        "NaN cells: 3 to 1" in message
        and "--nan-as-zero" in message
        and "negative cells: 4 to 2" in message
    )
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
    summary = yang.estimate()
    assert (
        summary["trips"]["unreachable"] == 12
        and "3 cells to or from zone 3 " in summary["warnings"][0]
    )
    assert np.array_equal(yang.matrix()[2], prior[2])


def test_demand_that_blocked_centroids_would_lose(sioux):
    file = sioux.write("counts.csv", sioux.counts)
    status, _, err = command(
        "estimate", sioux.folder, "--matrix", "prior", "--counts", file, "--name", "a"
    )
    assert status == 2 and "--through-centroids" in err


def test_demand_that_cannot_travel_at_all(yang):
    yang.add_matrix("prior", trips=yang.prior.T)
    assert "600.0 of 600 trips are unreachable" in yang.refusal()


def test_four_kinds_of_uncountable_link(yang):
    assert "row 16: link 99 is not in the network" in yang.refusal(
        counts=with_row(yang, link_id=99)
    )
    assert "row 16: link 5 is one-way the other way" in yang.refusal(
        counts=with_row(yang, link_id=5, direction=-1)
    )
    summary = yang.estimate(counts=with_row(yang, link_id=8))
    assert any(
        "No path crosses these counts, so no matrix can fit them: link 8 AB" in w
        for w in summary["warnings"]
    )
    assert yang.table("new_counts").iloc[-1][["count", "in_solver"]].tolist() == [5, 0]
    yang.sql("UPDATE links SET modes = 'w', capacity_ab = NULL WHERE link_id = 8")
    assert "row 9: link 8 is closed to mode c" in yang.refusal(name="b")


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
    message = yang.refusal()
    assert "'free_flow_time' is zero, negative or NULL on links 3." in message
    assert "'capacity' is zero, negative or NULL on links 5, 7." in message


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
    fit = grid.estimate("--method", method, "--gap", 1e-3, counts=mixed)["fit"]["fitted"]
    assert fit["counts"] == 270 and fit["rmse_after"] < fit["rmse_before"] / 2
    first = grid.table("new_links").iloc[0]
    assert first["error_tot"] == pytest.approx(
        first["adjusted_flow_ab"] + first["adjusted_flow_ba"] - totals["count"][0]
    )
    assert "the link is two-way" in grid.refusal(counts=totals.drop(columns="direction"), name="b")


def test_a_two_way_total_on_one_carriageway(sioux):
    counts = sioux.counts.copy()
    counts.loc[27, ["direction", "count"]] = 0, counts["count"][27] + counts["count"][42]
    summary = sioux.estimate("--gap", 1e-3, counts=counts)
    assert "row 29: a count of both directions stands on a one-way link" in summary["warnings"][0]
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
    assert (
        "turns.csv, row 3: the turn from link 1 to 7 joins links that are not adjacent"
        in yang.refusal("--turns", turns)
    )


def test_the_causes_of_a_poor_fit_are_told_apart(yang):
    counts = yang.counts.copy()
    counts.loc[12, "count"] = 400
    assert "Counts conflict at node 9 (class all): 218 in and 506 out" in warnings_of(
        yang, counts=counts
    )
    assert warnings_of(yang) == ""
    summary = yang.estimate("--max-rounds", 1)
    assert not summary["converged"] and "did not converge" in summary["warnings"][0]
    assert (
        "Raise --max-iterations"
        in yang.estimate("--max-iterations", 2, "--gap", 1e-9, name="b")["warnings"][0]
    )


def test_negative_zero_and_blank_counts(yang):
    assert "row 16: count is negative" in yang.refusal(counts=with_row(yang, link_id=1, count=-3))
    summary = yang.estimate(
        "--gamma", 1e-6, counts=pd.DataFrame({"link_id": [3, 1], "count": [0, np.nan]})
    )
    assert "row 3: the count is blank, so the row is skipped" in summary["warnings"][0]
    assert yang.matrix()[1, 3] == pytest.approx(0, abs=0.01)


def test_a_site_that_appears_twice(yang):
    summary = yang.estimate(
        "--gamma", 1, counts=pd.DataFrame({"link_id": [3, 3], "count": [190, 220]})
    )
    assert "appear twice or more, and each row counts: link 3 AB" in summary["warnings"][0]
    assert yang.matrix()[1, 3] == pytest.approx((160 + 190 + 220) / 3)


def test_no_counts_or_no_prior(yang):
    assert "holds no counts" in yang.refusal(counts=yang.counts.iloc[:0])
    assert (
        "Counts are needed"
        in command("estimate", yang.folder, "--matrix", "prior", "--name", "a")[2]
    )
    assert (
        "--matrix is needed"
        in command("estimate", yang.folder, "--counts", "x.csv", "--name", "a")[2]
    )
    assert "no matrix 'prio'. Did you mean 'prior'?" in yang.refusal(matrix="prio")
    yang.add_matrix("prior", trips=0 * yang.prior)
    assert "A prior with trips is needed" in yang.refusal()
    assert "not an AequilibraE project" in yang.at(yang.folder / "matrices").refusal()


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
    status, _, err = yang.command(
        "check", "--name", "prior", "--alpha", "alfa", "--turns", "none.csv", counts=counts
    )
    problems = [
        "on links 3",
        "negative cells",
        "link 99",
        "direction 'up'",
        "count 'many'",
        "no field 'alfa'",
        "none.csv",
        "is the prior",
    ]
    assert status == 2 and [problem for problem in problems if problem not in err] == []
    assert files == {file: file.read_bytes() for file in yang.folder.rglob("*") if file.is_file()}


def test_a_run_beyond_the_memory_is_refused_with_its_need(yang):
    assert "needs about 0.4 GB of memory" in yang.refusal("--max-memory", 0.1)


def test_a_core_that_sums_the_others(yang):
    yang.add_matrix("prior", car=yang.prior, van=yang.prior / 3, total=yang.prior * 4 / 3)
    assert "'total' of 'prior' is the sum of the others" in yang.refusal()


def test_mix_ups_that_would_fit_the_wrong_thing(yang):
    bands = yang.write(
        "bands.csv", pd.DataFrame({"from_length": [0], "to_length": 5, "share": 0.5})
    )
    assert "no trip is of that length" in yang.refusal("--trip-lengths", bands)
    assert "no column 'AM'" in yang.refusal("--columns", "count=AM")
    assert "no class 'truck'" in yang.refusal(
        counts=with_row(yang, link_id=1, **{"class": "truck"})
    )
    yang.add_matrix("two", car=yang.prior, truck=yang.prior / 9)
    (file := yang.folder / "a.yml").write_text("classes: [{name: Car}, {name: lorry}]")
    assert "Class 'lorry' shares matrix 'two'" in yang.refusal("--config", file, matrix="two")
    assert "no core 'car'" in yang.command("compare", "--with", "prior", matrix="two")[2]


def test_what_one_row_of_a_total_states_holds_for_all(yang):
    rows = {"name": ["East", "east"], "link_id": [13, 14], "count": [218, None]}
    totals = yang.write(
        "totals.csv", pd.DataFrame(rows | {"class": ["trips", ""], "hold_out": ["", "yes"]})
    )
    held = yang.estimate("--link-totals", totals)["fit"]["held_out"]
    assert held["counts"] == 1 and held["rmse_after"] < 20


def test_a_run_is_refused_for_size_before_any_route_is_searched(yang, monkeypatch):
    monkeypatch.delattr("aeq_odpfe.equilibrium.shortest_paths._skim")
    assert "4 zones, 4 cells and 14 counts" in yang.refusal("--max-memory", 0.1)


def test_path_flows_past_the_limit_are_refused_before_estimating(yang, monkeypatch):
    monkeypatch.setattr("aeq_odpfe.support.limits.MAX_LISTED_CELLS", 3)
    err = yang.refusal("--path-flows", yang.folder.parent / "paths.csv")
    assert "4 paths or more, and the limit is 3" in err and "Leave out --path-flows" in err
    yang.estimate()
