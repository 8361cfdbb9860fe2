"""No prior is assigned twice, and no changed input gets stale flows."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from host import host
from networks import Users, rmse

import aeq_odpfe
from aeq_odpfe.output import reruns

FLAGS = "--gap=0.01", "--max-rounds=1", "--overwrite"


@pytest.fixture
def runs(monkeypatch):
    """Each assignment that AequilibraE runs, with nothing kept in the process."""
    made, execute = [], host.TrafficAssignment.execute

    def counted(assignment, *arguments, **options):
        made.append(assignment)
        return execute(assignment, *arguments, **options)

    monkeypatch.setattr(host.TrafficAssignment, "execute", counted)
    monkeypatch.setattr(reruns, "_remembered", {})
    monkeypatch.setattr("aeq_odpfe.output.closing_assignment.remember", lambda *_: None)
    return made


def reused(summary):
    return summary["assignment"]["before"]["reused_from"]


@pytest.mark.parametrize(
    ("matrix", "cores"), [("prior", "trips"), ("demand_mc", "car,motorcycle,trucks")]
)
def test_a_second_run_takes_the_saved_flows(sioux, runs, matrix, cores):
    flags = *FLAGS, "--core", cores
    assert reused(sioux.estimate(*flags, matrix=matrix)) is None
    first = sioux.table("new_links").filter(like="prior_flow")
    for name in "new", "other":
        summary = sioux.estimate(*flags, matrix=matrix, name=name, counts=sioux.counts[::2])
        assert reused(summary) == "the estimate 'new'"
        assert sioux.table(f"{name}_links").filter(like="prior_flow").equals(first)
    assert len(runs) == 4
    out = sioux.command("estimate", "--name", "new", *flags, matrix=matrix)[1]
    assert "flows are reused from the estimate" in out


def one_cell_more(case):
    case.add_matrix("prior", trips=case.prior + 1e-3 * (np.arange(576).reshape(24, 24) == 5))


def edited_flows(case):
    with closing(sqlite3.connect(case.folder / "results_database.sqlite")) as db, db:
        db.execute("UPDATE new_links SET prior_flow_ab = prior_flow_ab + 1 WHERE link_id = 3")


def dropped_table(case):
    with closing(sqlite3.connect(case.folder / "results_database.sqlite")) as db, db:
        db.execute("DROP TABLE new_links")


def edit(change):
    return lambda case: case.sql(f"UPDATE links SET {change} WHERE link_id = 7")


@pytest.mark.parametrize(
    "change",
    [
        one_cell_more,
        edited_flows,
        dropped_table,
        edit("capacity_ab = capacity_ab + 1"),
        edit("free_flow_time = free_flow_time + 0.001"),
        edit("modes = 'w'"),
        edit("direction = -1, capacity_ba = capacity_ab"),
        "--alpha=0.2",
        "--beta=3",
        "--vdf=bpr2",
        "--pce=1.1",
        "--fixed-cost=b",
        "--preload=power",
        "--time-field=power",
        "--gap=0.02",
        "--max-iterations=500",
    ],
)
def test_a_changed_project_or_setting_is_assigned_anew(sioux, runs, change):
    counts = sioux.counts.query("link_id > 7")
    flags = *FLAGS, "--units=vehicles"
    sioux.estimate(*flags, counts=counts)
    if isinstance(change, str):
        flags = {flag.partition("=")[0]: flag for flag in (*flags, change)}.values()
    else:
        change(sioux)
    assert reused(sioux.estimate(*flags, counts=counts)) is None and len(runs) == 4


def test_blocking_the_centroids_is_a_change(yang, runs):
    yang.estimate(*FLAGS)
    assert reused(yang.estimate(*FLAGS, "--through-centroids")) is None


def test_unsaved_estimates_of_one_process(shared_sioux, runs, monkeypatch):
    monkeypatch.setattr("aeq_odpfe.output.closing_assignment.remember", reruns.remember)
    case = shared_sioux
    first, second = (
        aeq_odpfe.estimate(case.assignment(gap=0.01), counts, method=method)
        for counts, method in [(case.counts, "iterated"), (case.counts[::2], "decoupled")]
    )
    assert len(runs) == 3 and reused(second.summary) == "an earlier estimate"
    assert second.links["prior_flow_ab"].equals(first.links["prior_flow_ab"])


@pytest.fixture
def executed(shared_grid):
    """Two classes, of which one has two cores and the other pays a toll."""
    case = shared_grid
    links = case.links.assign(toll=np.arange(len(case.links)) % 3 * 0.5)
    classes = [
        Users("car", {"work": 0.5 * case.prior, "other": 0.3 * case.prior}),
        Users("truck", {"truck": case.prior / 9}, pce=2.0, toll="toll"),
    ]
    assignment = host.assignment_of(links, case.zones, classes, through=True, gap=1e-3)
    host.results_of(assignment)
    return assignment


def estimate(case, assignment, **options):
    counts = case.counts[::9]
    return aeq_odpfe.estimate(assignment, counts, max_rounds=1, units="vehicles", **options)


def test_an_assignment_that_was_run_is_not_run_again(shared_grid, executed, runs):
    theirs = executed.results()
    for _ in range(2):
        result = estimate(shared_grid, executed)
        assert reused(result.summary) == "the assignment that you ran"
    assert len(runs) == 2 and executed.results().equals(theirs)
    links = result.links.set_index("link_id")
    for column in "work_ab", "other_ba", "truck_ab":
        assert links[f"prior_flow_{column}"].equals(theirs[column].rename(f"prior_flow_{column}"))


@pytest.mark.parametrize("change", host.CHANGES_AFTER_A_RUN)
def test_an_assignment_that_changed_since_is_run_again(shared_grid, executed, runs, change):
    change(executed)
    result = estimate(shared_grid, executed, max_iterations=3)
    assert reused(result.summary) is None and len(runs) == 2


def test_all_or_nothing_is_no_equilibrium(shared_sioux, runs):
    assignment = shared_sioux.assignment(gap=0.01, algorithm="all-or-nothing")
    host.results_of(assignment)
    assert reused(estimate(shared_sioux, assignment).summary) is None


def test_check_chooses_whose_assignment_and_says_so(sioux, runs):
    report = sioux.folder.parent / "report.html"
    found = {}
    for check, assignments, owners in [
        ("none", 0, ["aeq_odpfe", "aeq_odpfe"]),
        ("after", 1, ["aeq_odpfe", "AequilibraE"]),
        ("both", 3, ["AequilibraE", "AequilibraE"]),
    ]:
        status, out, _ = sioux.command(
            "estimate", "--name", check, "--check", check, "--report", report, "--overwrite"
        )
        record = dict(sioux.records("table_name, procedure_report"))[f"{check}_links"]
        assigned = json.loads(record)["summary"]["assignment"]
        assert status == 0 and len(runs) == assignments
        assert [assigned[stage]["by"] for stage in ("before", "after")] == owners
        for text in out, report.read_text("utf-8"):
            assert ("come from our own equilibrium" in text) == (check != "both")
        found[check] = sioux.matrix(check), sioux.table(f"{check}_links")
    assert np.array_equal(found["none"][0], found["both"][0])
    for column in "prior_flow_ab", "adjusted_flow_ab":
        ours, theirs = found["none"][1][column], found["both"][1][column]
        assert 0 < rmse(ours - theirs) < 0.005 * theirs.mean()
