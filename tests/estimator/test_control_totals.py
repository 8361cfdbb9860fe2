"""Limits on the change in trip ends, the total and the mean trip length."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from findings import options_in
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import rmse, zonal_prior
from reading import inputs_of
from scipy.optimize import LinearConstraint, minimize
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import aeq_odpfe
from aeq_odpfe.core.control_totals import within_bounds
from aeq_odpfe.core.option_types import as_flag


def changes(case, new):
    """The largest of a trip end, that of the total and that of the mean time at free flow."""
    ends = case.links[["a_node", "b_node"]].to_numpy().T - 1
    length = dijkstra(csr_array((case.links["free_flow_time"], ends)))
    of_ends = np.r_[new.sum(0) / case.prior.sum(0), new.sum(1) / case.prior.sum(1)]
    mean = np.average(length, weights=new) / np.average(length, weights=case.prior)
    return abs(of_ends - 1), abs(new.sum() / case.prior.sum() - 1), abs(mean - 1)


@pytest.mark.parametrize(
    "flags", [[], ["--aim=trips"], ["--method=decoupled"], ["--max-change=0.1", "--uncertainty"]]
)
def test_they_hold_together_in_the_saved_matrix(sioux, flags):
    limits = "--max-end-change=0.1", "--max-total-change=0.02", "--max-length-change=0.002"
    more = "--max-factor=1.5", "--distance-field=free_flow_time", "--check=none"
    summary = sioux.estimate(*limits, *more, *flags)
    new = sioux.matrix()
    of_ends, of_total, of_length = changes(sioux, new)
    assert of_ends.max() <= 0.1 + 1e-9 and of_total <= 0.02 + 1e-9 and of_length <= 0.002 + 1e-9
    assert (new <= 1.5 * sioux.prior).all() and (new >= sioux.prior / 1.5).all()
    at_limit = (of_ends.reshape(2, -1) >= 0.099).any(axis=0).sum()
    assert summary["control_totals"]["zones_at_limit"] == at_limit and summary["limits_met"]
    assert at_limit > 5 or "--max-change=0.1" in flags
    fit = summary["fit"]["fitted"]
    assert fit["rmse_after"] < 0.85 * fit["rmse_before"] and summary["converged"]


def test_the_optimum_is_scipys(shared_village):
    """Each pair has one route there, so the flows are linear in the trips."""
    case = shared_village
    sites = case.counts[["link_id", "direction"]]
    options = {"gamma": 0.05, "max_end_change": 0.15, "max_total_change": 0.1, "check": "none"}
    links = case.links.query("modes == 'c'").drop(columns=["name", "stn"])
    roads = type(case)(links, case.zones, case.truth, case.prior)
    result = aeq_odpfe.estimate(roads.assignment(), case.counts, **options)

    cells = np.flatnonzero(case.prior)
    units = np.eye(25)[cells].reshape(-1, 5, 5)
    delta = np.column_stack([sites.merge(roads.flows(unit))["count"] for unit in units])
    sums = np.vstack([units.sum(axis=1).T, units.sum(axis=2).T, np.ones(len(cells))])
    prior = case.prior.flat[cells]
    room = np.r_[[0.15] * 10, 0.1] * (sums @ prior)
    counts = case.counts["count"].to_numpy()
    best = minimize(
        lambda q: (
            np.mean((delta @ q - counts) ** 2) + 0.05 * np.sum((q - prior) ** 2) / len(counts)
        ),
        prior,
        constraints=LinearConstraint(sums, sums @ prior - room, sums @ prior + room),
        method="SLSQP",
        tol=1e-10,
    ).x
    assert rmse(result.matrices["trips"].flat[cells] - best) < 0.1 * rmse(best - prior)
    assert "max_total_change" in result.summary["control_totals"]["at_limit"]
    assert "the total (--max-total-change)" in str(result)


@pytest.fixture(scope="module")
def limited(shared_sioux):
    def inputs(**limits):
        counts = shared_sioux.counts
        return inputs_of(shared_sioux, counts=counts, distance_field="free_flow_time", **limits)

    return [
        inputs(max_end_change=0, max_length_change=0),
        inputs(max_end_change=0.05, max_total_change=0, max_length_change=0.01, max_factor=1.3),
    ]


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), which=st.integers(0, 1))
def test_any_matrix_is_brought_within_them(shared_sioux, limited, seed, which):
    inputs = limited[which]
    cells = inputs.cells
    demand = cells.prior * np.random.default_rng(seed).lognormal(0.2, 0.5, len(cells))
    new = cells.as_matrix(within_bounds(demand, cells, inputs.control_totals), 0)
    of_ends, of_total, of_length = changes(shared_sioux, new)
    assert of_ends.max() <= 0.05 * which + 1e-9 and of_total <= 1e-9
    assert of_length <= 0.01 * which + 1e-9 and rmse(new - shared_sioux.prior) > 10


def test_limits_that_contradict_each_other_are_named(sioux):
    lower = np.zeros((24, 24))
    lower[2] = 1.2 * sioux.prior[2]
    sioux.add_matrix("least", trips=lower)
    flags = "--lower=least", "--max-total-change=0.001"
    problem = sioux.refused(*flags, "--max-end-change=0.1")["clashing_limits"]
    assert options_in(problem) == {"--max-end-change", "--lower"}
    assert re.findall(r"\d+(?:\.\d+)?", problem) == ["0.1", "3"] and "production" in problem

    frozen = sioux.write("frozen.csv", pd.DataFrame({"origin": np.setdiff1d(sioux.zones, 3)}))
    problem = sioux.refused(*flags, "--max-end-change=0.3", f"--frozen={frozen}")["clashing_limits"]
    assert options_in(problem) == {"--max-total-change", "--lower", "--frozen"}
    assert problem.ids == ["max_total_change"] and "0.001" in problem


@pytest.mark.parametrize("more", [{}, {"max_end_change": 0.05}])
def test_no_change_in_the_mean_length_of_two_classes(sioux, more):
    """The mean of each class and that of both are nearly the same sum."""
    prior = {
        "car": 0.8 * sioux.prior,
        "truck": 0.1 * zonal_prior(sioux.truth, np.random.default_rng(2)),
    }
    sioux.add_matrix("two", **prior)
    flags = [f"{as_flag(key)}={value}" for key, value in more.items()]
    flags += "--max-length-change=0", "--distance-field=free_flow_time", "--check=none"
    flags.append("--core=car,truck")
    assert sioux.estimate(*flags, matrix="two")["limits_met"]
    new = {core: sioux.matrix(core=core) for core in prior}
    for cores in ["car"], ["truck"], ["car", "truck"]:
        before, after = (sum(matrix[core] for core in cores) for matrix in (prior, new))
        assert changes(replace(sioux, prior=before), after)[2] < 1e-9 < rmse(after - before)
