"""Several matrices side by side, from a comparison and from a batch."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from findings import Found, refusing
from networks import command

import aeq_odpfe

JOBS = [
    {"name": "free"},
    {"name": "limited", "max_factor": 1.1},
    {"name": "tuned", "calibrate_times": "tuned"},
]


@pytest.fixture(scope="module")
def batch(shared_sioux, tmp_path_factory):
    """The counts are so noisy that the times move. One job has a count more than the others."""
    folder = tmp_path_factory.mktemp("batch") / "project"
    case = shared_sioux.at(shutil.copytree(shared_sioux.folder, folder))
    noise = np.random.default_rng(0).normal(1, 0.2, 38)
    is_one_way = case.links["a_node"] < case.links["b_node"]  # so each count is a station
    counts = case.counts[is_one_way].assign(count=lambda table: table["count"] * noise)
    counts["hold_out"] = np.where(np.arange(38) % 5, "no", "yes")
    case.write("counts.csv", counts)
    case.write("more.csv", pd.concat([counts, case.counts[~is_one_way][-1:]]))
    common = {"project": "project", "matrix": "prior", "counts": "counts.csv", "check": "none"}
    jobs = [JOBS[0] | {"counts": "more.csv"}, *JOBS[1:]]
    file = folder.parent / "jobs.yml"
    file.write_text(json.dumps(common | {"through_centroids": True, "jobs": jobs}))
    status, out, err = command("batch", file, "--json")
    assert status == 0, err
    return case, counts, json.loads(out)


def compared(case, counts, names, **options):
    options |= {"through_centroids": True, "check": "none"}
    return aeq_odpfe.compare(case.folder, "prior", names, counts, **options)


def test_a_batch_ends_with_each_job_s_fit_to_the_counts_that_all_have(batch):
    case, counts, printed = batch
    assert list(printed["candidates"]) == ["prior", "free", "limited", "tuned"]
    for job in printed["jobs"]:
        saved = case.table(f"{job['name']}_counts").merge(counts[["link_id"]])
        figures = printed["candidates"][job["name"]]
        for name, part in saved.groupby(saved["held_out"].map({0: "fitted", 1: "held_out"})):
            assert figures[f"{name}_counts"] == len(part) == {"fitted": 30, "held_out": 8}[name]
            rmse = np.sqrt(np.mean((part["after"] - part["count"]) ** 2))
            assert figures[f"{name}_rmse"] == pytest.approx(rmse)
        assert figures["cross_validated_percent_rmse"] == job["cross_validated"]["percent_rmse"]
        assert figures["trips"] == pytest.approx(case.matrix(job["name"]).sum())


def test_a_comparison_gives_the_same_table_with_the_estimates_own_hold_out_and_times(batch):
    case, counts, printed = batch
    assert printed["jobs"][2]["calibration"]["share_changed"] > 0.2
    names = [job["name"] for job in JOBS]
    comparison = compared(case, counts.drop(columns="hold_out"), names)
    expected = pd.DataFrame(printed["candidates"]).filter(regex="trips|moved|rmse|counts", axis=0)
    found = comparison.candidates.loc[expected.index]
    assert found.to_numpy() == pytest.approx(expected.to_numpy(float), rel=0.01, nan_ok=True)
    on_its_field = compared(case, counts, "tuned", time_field="tuned").candidates["tuned"]
    assert on_its_field["held_out_rmse"] == pytest.approx(found["tuned"]["held_out_rmse"], rel=0.01)


@pytest.mark.parametrize(("hours", "has_geh"), [(1, True), (24, False)])
def test_geh_judges_no_daily_model(batch, hours, has_geh):
    case, counts, _ = batch
    assert (
        "GEH" in str(compared(case, counts, ["free", "limited"], period_hours=hours))
    ) == has_geh


def test_a_count_that_an_estimate_was_fitted_to_is_no_test_of_it(batch):
    case, counts, _ = batch
    case.add_matrix("plain", trips=case.truth)
    others = counts.assign(hold_out=np.where(np.arange(38) < 10, "yes", "no"))
    comparison = compared(case, others, ["plain", "limited"])
    sizes = comparison.candidates["plain"][["held_out_counts", "held_out_by_some", "fitted_counts"]]
    assert sizes.tolist() == [2, 8 + 6, 22]
    warning = Found(comparison.warnings)["held_out_was_fitted"]
    assert "'limited'" in warning and re.findall(r"\d+", warning) == ["8"]


def test_the_command_prints_reports_and_tabulates_them(batch, tmp_path):
    case, counts, _ = batch
    files = "--report", tmp_path / "a.html", "--workbook", tmp_path / "a.xlsx"
    flags = "--with=free", "--with=limited", "--check=none", *files
    status, out, _ = case.command("compare", *flags, counts=counts)
    assert status == 0 and out.split()[:3] == ["prior", "free", "limited"]
    sheet = pd.read_excel(tmp_path / "a.xlsx", "candidates", index_col="measure")
    figure = f"{sheet['free']['held_out_rmse']:,.1f}"
    assert figure in out and f">{figure}<" in (tmp_path / "a.html").read_text()
    with refusing("nothing_to_compare"):
        compared(case, counts, [])
