"""Results and matrices in memory. The judge is the same call on what was saved."""

import json

import numpy as np
import pandas as pd
import pytest
from findings import refusing
from host import host
from networks import Users
from scipy.sparse import csr_array

import aeq_odpfe

GROWTH = np.outer([1.5, 1, 1.1, 1, 0.8], [1, 1.2, 1, 1, 1])
BACKWARDS = slice(None, None, -1)

pytestmark = pytest.mark.usefixtures("few_draws")


def files_of(case):
    return {file: file.read_bytes() for file in case.folder.rglob("*") if file.is_file()}


def estimated(case, **options):
    counts = case.counts.assign(
        count=case.counts["count"] * np.resize([1.2, 0.9, 1], len(case.counts))
    )
    with host.opened(case.folder) as project:
        return aeq_odpfe.estimate(host.project_assignment(project), counts, **options)


def forms_of(case, trips):
    """The same matrix in each form, with the zones in another order where it has ids."""
    zones, backwards = case.zones[BACKWARDS], trips[BACKWARDS, BACKWARDS]
    return [
        trips,
        host.matrix_of(zones, trips=backwards),
        {"trips": csr_array(trips)},
        pd.DataFrame(trips[BACKWARDS], zones, case.zones),
        pd.DataFrame(trips),
    ]


def test_a_loop_of_forecasts_writes_nothing_and_does_not_estimate(village, monkeypatch):
    result = estimated(village, hold_out=0.3)
    future = village.prior * GROWTH
    before = files_of(village)
    found = [aeq_odpfe.forecast(village.folder, result, future)]
    with monkeypatch.context() as patch:
        patch.delattr("aeq_odpfe.forecasting.saved_estimate.run_estimation")
        found.append(aeq_odpfe.forecast(village.folder, result, forms_of(village, future)[1]))
    assert files_of(village) == before and np.array_equal(future, village.prior * GROWTH)

    result.save(village.folder, "new")
    village.add_matrix("future", trips=future)
    saved = aeq_odpfe.forecast(village.folder, "new", "future", "later")
    for each in found:
        pd.testing.assert_frame_equal(each.links, saved.links, atol=0.01)
        rows = np.argsort(each.zones)
        assert each.matrices["trips"][rows][:, rows] == pytest.approx(village.matrix("later"))


def test_carrying_over_needs_neither_a_file_nor_a_project(village):
    result = estimated(village)
    future = village.prior * GROWTH
    wanted = result.matrices["trips"] * GROWTH
    for matrix in forms_of(village, future):
        found = aeq_odpfe.carry_over(None, result, result, matrix)
        rows = np.argsort(found.zones)
        assert found.matrices["trips"][rows][:, rows] == pytest.approx(wanted)
        assert json.loads(json.dumps(found))["after"] == pytest.approx(wanted.sum())
    aeq_odpfe.carry_over(village.folder, "prior", result.matrices, future, "later")
    assert village.matrix("later") == pytest.approx(wanted)

    with refusing("project_needed"):
        aeq_odpfe.carry_over(None, "prior", result, future)
    with refusing("negative_cells"):
        aeq_odpfe.carry_over(None, result, result, -future)
    with refusing("no_trips"):
        aeq_odpfe.carry_over(None, result, result, 0 * future)
    with refusing("nan_cells"):
        aeq_odpfe.carry_over(None, result, result, np.ma.masked_greater(future, 100))
    with refusing("idle_option"):
        aeq_odpfe.forecast(village.folder, result, future, matrix_where="period=am")
    frames = pd.DataFrame(future, village.zones), pd.DataFrame()
    for wrong in future[:4, :4], future[0], None, {}, [["a"]], *frames:
        with refusing("bad_value"):
            aeq_odpfe.carry_over(village.folder, result, result, wrong)
    with refusing("bad_value"):
        aeq_odpfe.forecast(village.folder, future, future)


def test_comparing_a_result_on_its_own_times_with_other_matrices(village):
    result = estimated(village, calibrate_times="fitted", hold_out=0.3)
    village.add_matrix("other", trips=village.truth)
    result.save(village.folder, "new")
    saved = aeq_odpfe.compare(village.folder, "prior", ["other", "new"], village.counts)
    before = host.matrix_of(village.zones[BACKWARDS], trips=village.prior[BACKWARDS, BACKWARDS])
    found = aeq_odpfe.compare(village.folder, before, [village.truth, result], village.counts)
    assert found.candidates.to_numpy() == pytest.approx(saved.candidates.to_numpy(), nan_ok=True)
    assert [each.code for each in found.warnings] == [each.code for each in saved.warnings]
    file = village.folder / "matrices" / "new.omx"
    by_file = aeq_odpfe.compare(village.folder, "prior", ["other", file], village.counts).candidates
    assert by_file.to_numpy() == pytest.approx(saved.candidates.to_numpy(), nan_ok=True)


def test_classes_and_periods(village, tmp_path):
    priors = {
        period: {"car": 0.9 * share * village.prior, "van": 0.1 * share * village.prior.T}
        for period, share in (("am", 0.3), ("pm", 0.7))
    }
    roads = village.links.query("modes == 'c'").drop(columns=["name", "stn"])
    assignments = {
        period: host.assignment_of(roads, village.zones, [Users("all", cores)])
        for period, cores in priors.items()
    }
    result = aeq_odpfe.estimate(assignments, village.counts, check="none")
    future = {
        "am": {core: trips * GROWTH for core, trips in priors["am"].items()},
        "pm": host.matrix_of(village.zones, **priors["pm"]),
    }
    later = aeq_odpfe.forecast(village.folder, result, future, report=tmp_path / "later.html")
    for found in later, aeq_odpfe.carry_over(None, priors, result, future):
        for period, growth in ("am", GROWTH), ("pm", 1):
            wanted = growth * result.periods[period].matrices["van"]
            assert found.matrices[period]["van"] == pytest.approx(wanted)
    pm = later.periods["pm"]
    assert pm["volume_tot"].tolist() == pytest.approx(pm["today_tot"], abs=0.01)

    options = {"periods": [{"name": "am"}, {"name": "pm"}], "core": "car,van", "check": "none"}
    compared = aeq_odpfe.compare(village.folder, priors, result, village.counts, **options)
    assert compared.counts["after"].tolist() == pytest.approx(result.counts["after"], rel=1e-3)
    with refusing("unknown_period"):
        aeq_odpfe.compare(village.folder, "prior", result, village.counts)
    with refusing("unknown_period"):
        aeq_odpfe.forecast(village.folder, result, {"am": future["am"]})
    with refusing("unknown_period"):
        aeq_odpfe.forecast(village.folder, result, village.prior)
