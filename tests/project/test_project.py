"""Reading a project and writing the result back, through the command and through Python."""

import copy
import json
import os
import sqlite3
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import openmatrix
import pandas as pd
import pytest
from findings import refusing
from host import host
from networks import Case, Users, assigned, command, links_of, rmse, yang_demand

import aeq_odpfe

PAPER = "--gamma", 0.01, "--method", "decoupled"


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Gappy ids; reversed, two-way, parallel and tolled links; and a footpath without times."""
    rows = [(10, 500, 1, 900), (700, 500, 5, 300), (500, 700, 5.5, 300), (700, 30, 1, 900)]
    rows += [(700, 810, 2, 400), (810, 77, 1, 900), (500, 810, 6, 400), (500, 30, np.nan, np.nan)]
    links = links_of(
        rows, link_id=[3, 8, 21, 22, 40, 41, 900, 950], direction=[0, -1, 0, 0, 0, 0, 0, 0]
    )
    links = links.assign(modes=["c"] * 7 + ["w"], toll=[0, 0, 0, 0, 0, 0, 1.5, 0])
    truth = np.array([[7, 500, 260], [310, 0, 90], [150, 120, 0.0]])
    case = Case(links, [10, 30, 77], truth, truth * [[1, 0.7, 1.3], [0.8, 1, 1.2], [0.6, 1.1, 1]])
    return case.built(tmp_path_factory.mktemp("awkward") / "project")


@pytest.mark.parametrize("method", ["iterated", "decoupled"])
def test_an_awkward_network_with_a_shuffled_prior(awkward, method):
    cars = Users("car", {"trips": awkward.truth}, vot=2, toll="toll", multiplier=3)
    assignment = host.assignment_of(awkward.links.iloc[:7], awkward.zones, [cars], gap=1e-8)
    counts, order = assigned(assignment), [2, 0, 1]
    assert counts.query("link_id == 8")["count"].item() > 100
    awkward.add_matrix(
        "shuffled",
        [77, 10, 30],
        am=awkward.prior[np.ix_(order, order)].astype("float32"),
        pm=np.eye(3),
    )
    flags = (
        "--core",
        "am",
        "--fixed-cost",
        "toll",
        "--fixed-cost-multiplier",
        3,
        "--vot",
        2,
        "--gap",
        1e-7,
    )
    summary = awkward.estimate(
        *flags, "--gamma", 1e-4, "--method", method, name=method, counts=counts, matrix="shuffled"
    )

    assert summary["fit"]["fitted"]["rmse_after"] < 0.5 < summary["fit"]["fitted"]["rmse_before"]
    assert summary["trips"]["intrazonal"] == 7
    new = awkward.matrix(method, "am")
    assert new[1, 1] == 7 and new.sum(axis=1) == pytest.approx(
        awkward.truth.sum(axis=1)[order], abs=1
    )
    assert np.array_equal(awkward.matrix(method, "pm"), np.eye(3))
    with openmatrix.open_file(str(awkward.folder / "matrices" / f"{method}.omx")) as file:
        assert list(file.map_entries("taz")) == [77, 10, 30]
    links = awkward.table(f"{method}_links").set_index("link_id")
    assert links.index.tolist() == awkward.links["link_id"].tolist()
    assert links.loc[8, "adjusted_flow_ab"] == 0 and np.isnan(links.loc[8, "count_ab"])
    assert links.loc[8, "adjusted_flow_ba"] == pytest.approx(links.loc[8, "count_ba"], abs=1)


def test_the_reported_fit_is_aequilibraes_of_the_saved_matrix(sioux):
    counts = sioux.counts.iloc[::3]
    summary = sioux.estimate(*PAPER, "--period-hours=1", counts=counts, matrix="prior")
    with host.opened(sioux.folder) as project:
        flows = assigned(host.project_assignment(project, "new", True, gap=1e-4))["count"]
        table = project.results.get_results("new_links")
    assert table["adjusted_flow_ab"].tolist() == pytest.approx(flows.tolist(), rel=0.02)
    error = rmse((flows - counts["count"]).dropna())
    assert summary["fit"]["fitted"]["rmse_after"] == pytest.approx(error, rel=0.05)
    assert summary["rmse_in_solver"] < error / 2  # the solver fools itself
    assert {"paths", "solve", "check"} <= {*summary["seconds"]}
    geh = np.sqrt(2 * table["error_ab"] ** 2 / (table["adjusted_flow_ab"] + table["count_ab"]))
    pd.testing.assert_series_equal(table["geh_ab"], geh, check_names=False)


def test_the_prior_and_the_network_are_left_as_they_were(sioux):
    sioux.sql("INSERT INTO nodes (node_id, geometry) VALUES (999, MakePoint(1, 1, 4326))")
    files = {file: file.read_bytes() for file in (sioux.folder / "matrices").iterdir()}
    network = sioux.sql("SELECT * FROM nodes"), sioux.sql("SELECT * FROM links")
    sioux.estimate(
        "--gap",
        1e-3,
        matrix="demand",
        counts=sioux.counts.assign(count=sioux.counts["count"] * 0.9),
    )
    assert sioux.matrix("new", "matrix").sum() == pytest.approx(0.9 * sioux.truth.sum(), rel=0.03)
    assert all(file.read_bytes() == data for file, data in files.items())
    assert network == (sioux.sql("SELECT * FROM nodes"), sioux.sql("SELECT * FROM links"))


def test_python_leaves_the_assignment_alone_and_agrees_with_the_command(yang):
    with host.opened(yang.folder) as project:
        assignment = host.project_assignment(project)
        before, counts = copy.deepcopy(host.state_of(assignment)), yang.counts.copy()
        result = aeq_odpfe.estimate(assignment, counts)
        assert host.state_of(assignment) == before and counts.equals(yang.counts)
        assert not (yang.folder / "results_database.sqlite").exists()
        result.save(project, "scripted")
        assert np.array_equal(
            host.matrix_in(project, "scripted", "trips"), result.matrices["trips"]
        )
        assert host.matrices_in(project) == {"prior", "scripted"}
        assert len(project.results.get_results("scripted_links")) == 14
        with refusing("replaces_input"):
            result.save(project, "prior", overwrite=True)
        with refusing("misplaced_option") as found:
            aeq_odpfe.estimate(assignment, counts, vdf="bpr2")
        assert found[0].ids == ["vdf"]
    yang.estimate()
    assert np.array_equal(yang.matrix(), result.matrices["trips"])
    assert result.path_flows.groupby(["origin", "destination"])[
        "flow"
    ].sum().tolist() == pytest.approx(yang.matrix()[:2, 2:].ravel())


def test_a_run_can_be_repeated_from_what_was_saved(yang):
    yang.estimate("--vdf", "bpr2", "--alpha", 0.4, "--beta", 2, "--max-factor", 1.1)
    _, text, _ = command("settings", yang.folder, "new")
    assert f"aequilibrae {version('aequilibrae')}" in text
    (yang.folder / "again.yml").write_text(text)
    assert command("estimate", "--config", yang.folder / "again.yml", "--name", "again")[0] == 0
    assert np.array_equal(yang.matrix("again"), yang.matrix())


def test_each_source_of_costs(grid):
    grid.add_matrix("truth", trips=grid.truth)
    with host.opened(grid.folder) as project:
        assignment = host.project_assignment(project, "truth", True, gap=1e-4)
        host.results_of(assignment)
        assignment.save_results("base", keep_zero_flows=False)
    noisy = grid.counts.assign(
        count=grid.counts["count"] * np.random.default_rng(0).normal(1, 0.05, 360)
    )
    for number, costs in enumerate(["counts", "prior", "result:base"]):
        flags = "--costs", costs, "--gamma", 0.1, "--gap", 1e-3
        default = grid.estimate(*flags, name=f"a{number}", counts=noisy)
        assert default["method"] == "decoupled" and default["coverage"] > 0.9
        if costs != "prior":
            assert (
                grid.estimate(*flags, "--tolerance", 1e-5, name=f"b{number}", counts=noisy)[
                    "coverage"
                ]
                < default["coverage"]
            )
    unknown = grid.refused("--costs", "result:bse")["unknown_table"]
    assert "'bse'" in unknown and "'base'" in unknown
    found = grid.refused("--costs", "result:base", "--time-field", "capacity", "--zero-is-count")
    assert found.codes == ["times_below_free_flow"]


def test_the_cap_on_paths_is_reported(yang):
    summary = yang.estimate(*PAPER, "--tolerance", 1e-5, "--max-paths", 2)
    assert (summary["paths"], summary["capped_pairs"]) == (6, 1)


def test_a_scenario_is_read_and_written(yang):
    with host.opened(yang.folder) as project:
        host.clone_scenario(project, "future")
    future = yang.at(yang.folder / "scenarios" / "future")
    future.sql("UPDATE links SET free_flow_time = 90 WHERE link_id = 12")
    yang.estimate("--scenario", "future")
    assert future.table("new_links").set_index("link_id").loc[12, "adjusted_flow_ab"] == 0
    assert not (yang.folder / "matrices" / "new.omx").exists()
    with host.opened(yang.folder) as project:
        project.use_scenario("future")
        assert host.matrices_in(project) == {"prior", "new"}
        assert len(project.results.get_results("new_counts")) == 14
    assert "'future'" in yang.refused("--scenario", "futur")["unknown_scenario"]


@pytest.mark.parametrize("method", ["iterated", "decoupled"])
def test_zero_cells_stay_zero_unless_allowed_to_grow(yang, method):
    yang.add_matrix("prior", trips=yang_demand([200, 150, 0, 185]))
    flags = "--method", method, "--count-error", 0.01
    yang.estimate(*flags)
    yang.estimate(*flags, "--grow-zeros", 200, name="grown")
    assert yang.matrix()[1, 2] == 0 and yang.matrix("grown")[1, 2] == pytest.approx(140, abs=15)


def run(*arguments, **env):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, env=os.environ | env
    )


def test_json_is_all_that_is_printed(yang):
    counts = yang.write("counts.csv", yang.counts)
    done = run(
        "-m",
        "aeq_odpfe",
        "estimate",
        yang.folder,
        "--matrix",
        "prior",
        "--counts",
        counts,
        "--name",
        "a",
        "--json",
    )
    assert json.loads(done.stdout, parse_constant=pytest.fail)["status"] == "saved"
    assert "%] Assigning the new matrix" in done.stderr


@pytest.mark.parametrize(
    "arguments, status", [(["estimate", "--help"], 0), (["estimate", "x", "--gamma", "-1"], 2)]
)
def test_help_and_refusals_load_no_numerical_library(arguments, status):
    done = run("-X", "importtime", "-m", "aeq_odpfe", *arguments)
    assert done.returncode == status and "numpy" not in done.stderr


def test_missing_spatialite_is_explained(yang, monkeypatch):
    from aequilibrae.utils import spatialite_utils

    def not_found(*_):
        raise sqlite3.OperationalError("mod_spatialite.so: cannot open shared object file")

    monkeypatch.setattr(spatialite_utils, "load_spatialite_extension", not_found)
    assert "apt-get install libsqlite3-mod-spatialite" in yang.refused()["no_spatialite"]


def test_a_graph_without_a_project():
    links, demand = links_of([(1, 3, 1, 99), (3, 2, 1, 99)]), np.array([[0, 50.0], [0, 0]])
    counts = pd.DataFrame({"link_id": [2], "count": [80]})
    assignment = Case(links, [1, 2], None, demand).assignment()
    result = aeq_odpfe.estimate(assignment, counts, gamma=1)
    assert result.matrices["trips"][0, 1] == pytest.approx(65)
    assert result.objective == pytest.approx(225)
