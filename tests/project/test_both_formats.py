"""A project is routed as its own AequilibraE would route it, whichever is installed."""

import numpy as np
import pandas as pd
import pytest
from findings import warned
from networks import Case, command, links_of
from other_version import built_by_other
from reading import inputs_of


def test_both_formats_give_the_same_matrix(yang, other):
    assert yang.has_matrix_records != other.has_matrix_records
    database = (other.folder / "project_database.sqlite").read_bytes()
    assert other.command("check")[0] == command("contents", other.folder)[0] == 0
    assert (other.folder / "project_database.sqlite").read_bytes() == database
    assert not (other.folder / "results_database.sqlite").exists()
    for case in yang, other:
        case.estimate("--layers", case.folder / "a.gpkg")
    assert np.array_equal(yang.matrix(), other.matrix())
    assert yang.table("new_links").equals(other.table("new_links"))
    assert yang.has_matrix_records != other.has_matrix_records


@pytest.mark.parametrize("check", ["none", "both"])
@pytest.mark.parametrize("is_own", [True, False])
def test_only_1_7_merges_links_that_meet_head_to_head(tmp_path, is_own, check):
    rows = [(1, 3, 1, 99), (3, 4, 20, 99), (4, 2, 1, 99), (3, 5, 1, 99), (4, 5, 1, 99)]
    counts = pd.DataFrame({"link_id": [1], "count": [60]})
    case = Case(links_of(rows), [1, 2], None, np.array([[0, 50.0], [0, 0]]), counts=counts)
    folder = tmp_path / "project"
    case = case.built(folder) if is_own else built_by_other(case.built, folder)
    warnings = warned(case.estimate(f"--check={check}"))
    expected = [50, 0, 50, 50, 0] if case.has_matrix_records else [50, 50, 50, 0, 0]
    assert case.table("new_links")["prior_flow_ab"].tolist() == pytest.approx(expected)
    assert ("links_merged" in warnings.codes) == case.has_matrix_records


def test_a_plain_column_beside_a_pair(either):
    for column, value in {"toll": 1, "toll_ab": 2, "toll_ba": 3}.items():
        either.sql(f"ALTER TABLE links ADD {column} NUMERIC DEFAULT {value}")
    model = inputs_of(either, counts=either.counts, fixed_cost="toll").model
    assert set(model.classes[0].fixed_cost) == {1 if either.has_matrix_records else 2}


def test_a_delay_function_beyond_the_bounds_of_2(either):
    summary = either.estimate("--vdf=akcelik", "--alpha=1.5", "--tau=80", "--length=free_flow_time")
    assert summary["assignment"]["after"]["by"] == "AequilibraE"
