"""All that a TrafficAssignment of AequilibraE 2 can state."""

from dataclasses import replace
from itertools import repeat

import numpy as np
import pytest
from aequilibrae import Project
from aequilibrae.matrix import AequilibraeSparseMatrix
from aequilibrae.traffic import VDF, TrafficAssignment
from findings import Found, refusing
from host import host
from networks import Users, assigned, command, read, rmse
from scipy.sparse import csr_array

import aeq_odpfe
from aeq_odpfe.output.reruns import obstacles_to_repeating
from aeq_odpfe.project.records import stored_record


def with_a_threshold(out, flows, free, capacity, cores, slope):
    out[:] = free * (1 + slope * np.maximum(flows / capacity - 0.6, 0))


OWN = {
    "quadratic": ("fftime * (1 + a * (link_flows / capacity) ** 2)", {"a": 0.6}),
    "with a delay at no flow": ("fftime * (1.2 + a * (link_flows / capacity) ** 2.5)", {"a": 0.3}),
    "logit": (
        "fftime * (1 + a / (1 + exp(5 - 5 * link_flows / capacity)))",
        {"a": "free_flow_time"},
    ),
    "threshold": (with_a_threshold, {"slope": 1.5}),
}


def own_vdf(function, parameters):
    return {"vdf": VDF("bpr", function, {key: {} for key in parameters}), "parameters": parameters}


def prior_flows(case, assignment, core="", **options):
    links = aeq_odpfe.estimate(assignment, case.counts[::9], max_rounds=1, **options).links
    by_way = links[[f"prior_flow{core}_ba", f"prior_flow{core}_ab"]].to_numpy()
    return by_way.ravel() if (case.links["direction"] == 0).all() else by_way[:, 1]


@pytest.mark.parametrize("name, check", [*zip(OWN, repeat("none")), (list(OWN)[-1], "both")])
def test_a_delay_function_of_ones_own(shared_grid, name, check):
    """It is called bpr, which it is not."""
    case = shared_grid
    options = own_vdf(*OWN[name]) | {"gap": 2e-5}
    theirs = case.flows(case.prior, **options)["count"]
    assert rmse(case.flows(case.prior, gap=1e-3)["count"] - theirs) > 0.05 * theirs.mean()
    ours = prior_flows(case, case.assignment(**options), check=check, zero_is_count=True)
    assert rmse(ours - theirs) < 0.015 * theirs.mean()


def test_bpr_written_out_gives_the_matrix_of_bpr(yang):
    options = own_vdf("fftime * (1 + a * (link_flows / capacity) ** 4)", {"a": 0.15})
    usual, own = (
        aeq_odpfe.estimate(yang.assignment(**each), yang.counts) for each in ({}, options)
    )
    assert own.matrices["trips"] == pytest.approx(usual.matrices["trips"], rel=1e-4)
    own.save(yang.folder, "new")
    found = Found(obstacles_to_repeating(yang.folder, stored_record(yang.folder, "new")))
    assert found["had_own_delay"] in command("settings", yang.folder, "new")[2]


def with_the_opposite_flow(out, flows, free, capacity, cores):
    out[:] = free * (1 + (flows + flows[::-1]) / capacity)


@pytest.mark.parametrize(
    ("function", "code", "faults"),
    [
        (with_the_opposite_flow, "bad_link_values", 1),
        ("fftime * (2 + sin(5 * link_flows / capacity))", "bad_link_values", 1),
        ("fftime / (1 - link_flows / capacity)", "bad_link_values", 2),  # infinite, then falling
        ("fftime * missing", "delay_function_fails", 1),
    ],
)
def test_a_function_that_we_cannot_reproduce(shared_yang, function, code, faults):
    with refusing(code) as found:
        aeq_odpfe.estimate(shared_yang.assignment(**own_vdf(function, {})), shared_yang.counts)
    assert len(found) == faults and all("'bpr'" in problem for problem in found)
    assert ("KeyError" in found[0]) == (code == "delay_function_fails")


@pytest.mark.parametrize("aim", ["counts", "balanced"])
def test_costs_above_and_below_the_time_with_modes_tolls_and_a_preload(shared_grid, aim):
    rng = np.random.default_rng(0)
    links = shared_grid.links.assign(
        felt=shared_grid.links["free_flow_time"]
        * rng.choice([0, 0.3, 1, 2], 180, p=[0.04, 0.32, 0.32, 0.32]),
        toll_ab=rng.uniform(0, 4, 180),
        toll_ba=np.nan,
    )
    case = replace(shared_grid, links=links)
    classes = [
        Users("car", {"car": 0.6 * case.prior}, cost="felt"),
        Users("truck", {"truck": 0.1 * case.prior}, pce=2.5, vot=2, toll="toll", closed=(40, 41)),
    ]
    options = {"classes": classes, "preload": rng.uniform(0, 500, 360), "gap": 2e-5}
    for check in "none", "both":
        for core in "car", "truck":
            theirs = assigned(case.assignment(**options), core)["count"]
            stated = {"check": check, "aim": aim, "units": "vehicles", "zero_is_count": True}
            ours = prior_flows(case, case.assignment(**options), f"_{core}", **stated)
            assert rmse(ours - theirs) < 0.03 * theirs.mean()


def test_sparse_demand_and_plain_all_or_nothing(shared_grid):
    full = shared_grid.assignment()
    demand = AequilibraeSparseMatrix(index=shared_grid.zones)
    demand["trips"] = csr_array(shared_grid.prior)
    plain = TrafficAssignment(
        network=full.network, classes=[replace(full.classes[0], demand=demand)]
    )
    theirs = assigned(plain)["count"].tolist()
    assert prior_flows(shared_grid, plain) == pytest.approx(theirs, abs=0.01)
    times = shared_grid.links["free_flow_time"].repeat(2)  # we spread trips over routes that tie
    assert prior_flows(shared_grid, plain, check="none") @ times == pytest.approx(
        times @ theirs, 1e-4
    )


def test_settings_repeat_a_run_whose_matrix_was_loaded_from_the_project(yang, tmp_path):
    yang.sql("ALTER TABLE links ADD felt NUMERIC")
    yang.sql("UPDATE links SET felt = free_flow_time * (0.5 + link_id % 2)")
    with Project(yang.folder) as project:
        usual = host.project_assignment(project)
        felt = host.configured(usual.network, [replace(usual.classes[0], cost="felt")])
        result = aeq_odpfe.estimate(felt, yang.write("counts.csv", yang.counts))
        result.save(project, "new")
        with refusing("estimate_as_prior"):
            aeq_odpfe.estimate(host.project_assignment(project, "new"), yang.counts)
    status, out, err = command("settings", yang.folder, "new")
    assert (status, err) == (0, "") and "cost_field: felt" in out
    (tmp_path / "again.yml").write_text(out)
    assert command("estimate", "--config", tmp_path / "again.yml", "--name=again")[0] == 0
    assert np.array_equal(yang.matrix("again"), yang.matrix())


def test_an_open_project_with_other_links_is_not_taken_for_the_assignments(yang, shared_sioux):
    with Project(yang.folder):
        assert read(yang.assignment()).model.source.folder == yang.folder
        assert read(shared_sioux.assignment()).model.source.folder is None


def test_its_log_and_its_progress_are_left_alone(yang, capfd):
    with Project(yang.folder) as project:
        log = (yang.folder / "aequilibrae.log").read_text()
        aeq_odpfe.estimate(host.project_assignment(project), yang.counts, max_iterations=2)
        assert (yang.folder / "aequilibrae.log").read_text() == log
    assert capfd.readouterr() == ("", "")


def test_what_is_no_assignment(shared_yang):
    with refusing("not_an_assignment"):
        aeq_odpfe.estimate("model", shared_yang.counts)
