"""A forecast goes by what was saved with its estimate, and by no file of the base year."""

import json
import shutil
import sqlite3
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from findings import refusing
from host import host
from reading import table
from schemes import scenario

import aeq_odpfe
from aeq_odpfe.forecasting import volumes as modelled

pytestmark = pytest.mark.usefixtures("few_draws")


def volumes(folder, estimate="new"):
    found = aeq_odpfe.forecast(folder, estimate, "future")
    assert not found.warnings
    return found.links.filter(regex="^(today|volume)_(?!low|high)")  # ranges rest on draws


def noisy(case):
    counts = case.counts[::2]
    return counts.assign(count=counts["count"] * np.random.default_rng(0).normal(1, 0.2, 38))


def test_every_kind_of_input_outlasts_its_file_and_a_move(sioux, tmp_path):
    """The same forecast from the files, as an earlier release's would be made, is the judge."""
    sioux.add_matrix("future", car=1.1 * sioux.prior, van=0.1 * sioux.prior)
    sioux.add_matrix("most", trips=1.3 * sioux.prior)
    origin, destination = np.nonzero(sioux.prior)
    trips = sioux.prior[origin, destination]
    pairs = pd.DataFrame({"origin": origin + 1, "destination": destination + 1})
    tables = {
        "matrix": pairs.assign(car=0.9 * trips, van=0.1 * trips),
        "counts": noisy(sioux),
        "turns": table("from_link to_link count \n 2 6 3600 \n 25 28 5200"),
        "trip_ends": table("zone production std \n 10 48000 100"),
        "sectors": pd.DataFrame({"zone": sioux.zones, "sector": list("NS") * 12}),
        "sector_totals": table("from_sector to_sector count bound \n N S 95000 lower"),
        "trip_lengths": table("from_length to_length share std \n 0 8 0.45 0.01"),
        "plate_matches": table("from_link to_link count \n 2 36 70 \n 25 67 150"),
        "frozen": table("zone \n 1 \n 2"),
    }
    files = {key: sioux.write(f"{key}.csv", frame) for key, frame in tables.items()}
    others = {"classes": [{"name": "car"}, {"name": "van", "pce": 2}], "expand": "plate_matches"}
    others |= {"upper": "most", "max_total_change": 0.03, "distance_field": "free_flow_time"}
    (job := tmp_path / "job.yml").write_text(json.dumps(files | others, default=str))
    sioux.estimate("--config", job, "--check=none", counts=files["counts"], matrix=files["matrix"])

    moved = shutil.copytree(sioux.folder, tmp_path / "elsewhere")
    without_saved_inputs(sioux)
    from_files = volumes(sioux.folder)
    for file in *files.values(), moved / "matrices" / "most.omx":
        file.unlink()
    pd.testing.assert_frame_equal(volumes(moved), from_files, atol=0.01)


def without_saved_inputs(case):
    """Leave the estimate as earlier releases saved it."""
    with closing(sqlite3.connect(case.folder / "results_database.sqlite")) as db, db:
        db.execute("ALTER TABLE new_inputs RENAME TO set_aside")


def test_an_earlier_estimate_whose_limits_are_gone_is_refused(sioux):
    sioux.add_matrix("future", trips=1.2 * sioux.prior)
    frozen = sioux.write("frozen.csv", table("zone \n 1"))
    sioux.estimate("--frozen", frozen, "--check=none")
    without_saved_inputs(sioux)
    frozen.write_text("zone\n2\n")
    with refusing("observations_lost"):
        volumes(sioux.folder)


def test_an_earlier_estimate_of_link_counts_needs_no_file(sioux):
    sioux.add_matrix("future", trips=1.2 * sioux.prior)
    sioux.estimate("--max-factor=1.05", "--check=none", counts=noisy(sioux))
    saved = volumes(sioux.folder)
    without_saved_inputs(sioux)
    (sioux.folder.parent / "counts.csv").unlink()
    pd.testing.assert_frame_equal(volumes(sioux.folder), saved, atol=0.01)


def test_data_frames_and_a_prior_in_memory_are_saved_too(village):
    village.add_matrix("future", trips=1.2 * village.prior)
    ends = table("zone production std \n 1 700 1")
    village.estimate("--trip-ends", village.write("ends.csv", ends), name="filed")
    with host.opened(village.folder) as project:
        assignment = host.project_assignment(project)
        aeq_odpfe.estimate(assignment, village.counts, trip_ends=ends).save(project, "new")
    filed = volumes(village.folder, "filed")
    pd.testing.assert_frame_equal(volumes(village.folder), filed, atol=0.01)


@pytest.mark.parametrize("limit", [[], ["--max-change=0.05"]])
def test_counts_that_were_held_out_are_heeded(sioux, limit):
    sioux.add_matrix("future", trips=1.2 * sioux.prior)
    sioux.estimate("--check=none", *limit, counts=noisy(sioux), name="all")
    sioux.estimate("--check=none", *limit, "--hold-out=0.3", counts=noisy(sioux))
    assert not np.allclose(sioux.matrix(), sioux.matrix("all"), rtol=0.01)
    pd.testing.assert_frame_equal(volumes(sioux.folder), volumes(sioux.folder, "all"), atol=0.5)


def test_a_forecast_estimates_nothing_and_assigns_each_situation_once(sioux, monkeypatch):
    sioux.add_matrix("future", trips=1.2 * sioux.prior)
    turns = sioux.write("turns.csv", table("from_link to_link count \n 2 6 3600"))
    sioux.estimate("--check=none", "--turns", turns, "--junctions=10", counts=noisy(sioux))
    for name in "one", "two":
        scenario(sioux, name).sql("UPDATE links SET capacity_ab = 9000 WHERE link_id = 29")
    monkeypatch.delattr("aeq_odpfe.forecasting.saved_estimate.run_estimation")
    spy = Mock(wraps=modelled.stochastic_equilibrium)
    monkeypatch.setattr(modelled, "stochastic_equilibrium", spy)
    found = aeq_odpfe.forecast(
        sioux.folder, "new", "future", scheme=["one", "two"], junctions="all"
    )
    assert spy.call_count == 4

    saved = sioux.table("new_links")["expected_flow_ab"]
    assert found.links["today_ab"].tolist() == pytest.approx(saved)
    by_turn = found.turns.dropna(subset=["from_link", "to_link"]).set_index(
        ["from_link", "to_link"]
    )
    named = sioux.table("new_turns").dropna(subset=["from_link", "to_link"])
    today = by_turn["today"][list(zip(named["from_link"], named["to_link"], strict=True))]
    assert today.tolist() == pytest.approx(named["expected_flow"], abs=0.1)
    assert by_turn["count"].dropna().to_dict() == {(2, 6): 3600}
    assert by_turn["today"][2, 6] == pytest.approx(3600, rel=0.2)


def test_an_equilibrium_that_goes_on_from_the_last_is_that_of_a_fresh_start(sioux, monkeypatch):
    sioux.add_matrix("future", trips=1.2 * sioux.prior)
    sioux.estimate("--check=none")
    scenario(sioux, "wider").sql("UPDATE links SET capacity_ab = 9000 WHERE link_id = 29")

    def assigned():
        found = aeq_odpfe.forecast(sioux.folder, "new", "future", scheme="wider")
        return found.schemes["wider"].links["assigned_ab"].tolist()

    warm = assigned()
    monkeypatch.setattr(modelled.Equilibrium, "as_start_for", lambda *_: None)
    assert assigned() == pytest.approx(warm, rel=1e-4)
