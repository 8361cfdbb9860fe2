"""The numerical results of Nie, Zhang and Recker (2005)."""

import numpy as np
import pandas as pd
import pytest
from networks import YANG, in_table_order, read, rmse, yang_demand

import aeq_odpfe
from aeq_odpfe.routes.equilibrium import equilibrate

TRACKS = ["153", "15894", "17894", "15864", "17864", "27893", "27853", "264"]  # Table 2
# Prior, γ, Table 3's matrix, and Table 4's path flows for SACPFE. The tables need γ = 0.01.
TABLES = {
    "EF": (
        [200, 150, 140, 185],
        1,
        [200, 150, 140, 185],
        [200, 25.03, 81.12, 0, 43.85, 112.33, 27.67, 185],
    ),
    "WPI": (
        [175, 175, 162.5, 162.5],
        0.01,
        [199.69, 150.23, 140.11, 184.81],
        [199.69, 25.25, 80.98, 0, 44, 112.29, 27.82, 184.81],
    ),
    "SPI": (
        [180, 135, 125, 160],
        0.01,
        [199.88, 150, 139.98, 184.86],
        [199.88, 25.06, 81.07, 0, 43.87, 112.3, 27.68, 184.86],
    ),
}


@pytest.mark.parametrize("solver", ["acpfe", "sacpfe", "auto"])
@pytest.mark.parametrize("target", TABLES)
def test_yangs_network(yang, target, solver):
    prior, gamma, demand, flows = TABLES[target]
    yang.add_matrix("prior", trips=yang_demand(prior))
    file = yang.folder / "paths.csv"
    summary = yang.estimate(
        "--solver", solver, "--gamma", gamma, "--tolerance", 1e-5, "--path-flows", file
    )

    paths = pd.read_csv(file)
    links = [[YANG[int(link) - 1] for link in text.strip("[]").split()] for text in paths["links"]]
    paths.index = [str(path[0][0]) + "".join(str(link[1]) for link in path) for path in links]
    assert sorted(paths.index) == sorted(TRACKS) and summary["paths"] == 8
    assert yang.matrix() == pytest.approx(yang_demand(demand), abs=0.02)
    if solver == "sacpfe":
        assert paths.loc[TRACKS, "flow"].tolist() == pytest.approx(flows, abs=0.02)
        assert summary["iterations"] == 1
    if solver == "acpfe":
        assert summary["iterations"] >= 7  # the rank of the problem


@pytest.fixture(scope="module")
def exact_counts(shared_grid):
    inputs = read(shared_grid.assignment(shared_grid.truth))
    state = equilibrate(inputs.model, inputs.cells, inputs.cells.prior, gap=1e-10, tie_break=0)
    flows = in_table_order(inputs.model.network, state.load[0])
    assert rmse(flows - shared_grid.counts["count"]) < 0.005 * flows.mean()
    return shared_grid.counts.assign(count=flows)


@pytest.mark.parametrize("target", ["EF", "WPI", "SPI"])
def test_findings_on_the_grid(shared_grid, exact_counts, target):
    truth, off = shared_grid.truth, ~np.eye(12, dtype=bool)
    prior = {"EF": truth, "WPI": off * truth.sum(axis=1)[:, None] / 11, "SPI": 0.75 * truth}[target]
    before = rmse((prior - truth)[off])
    gamma = min(1, 1 / max(before, 1) ** 2)  # equation 31
    full, simple = (
        aeq_odpfe.estimate(
            shared_grid.assignment(prior, gap=1e-3),
            exact_counts,
            solver=solver,
            gamma=gamma,
            tolerance=1e-4,
        )
        for solver in ("acpfe", "sacpfe")
    )
    for result in full, simple:
        assert (
            rmse((result.matrices["trips"] - truth)[off])
            <= {"EF": 0.01, "WPI": 0.85 * before, "SPI": 0.5 * before}[target]
        )
        assert result.summary["rmse_in_solver"] < 1
    assert rmse(full.matrices["trips"] - simple.matrices["trips"]) < 0.5
    assert simple.summary["iterations"] <= 10 and full.summary["iterations"] >= 132
    assert full.summary["active_paths"] > simple.summary["active_paths"]
    assert np.abs(full.path_flows["flow"] - simple.path_flows["flow"]).max() > 10
