"""Yearly updates, which go on from a saved estimate with newer counts."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from city import city_case, some_counts
from findings import refused, refusing, warned
from host import host
from hypothesis import given
from hypothesis import strategies as st
from networks import command
from reading import inputs_of

import aeq_odpfe
from aeq_odpfe.estimator.yearly_growth import growth_at_stations


@pytest.fixture(scope="module")
def shared_city(tmp_path_factory):
    """Its estimate `first` has the streets with even numbers, when the traffic was a tenth less."""
    case = city_case().built(tmp_path_factory.mktemp("city") / "project")
    counts = some_counts(case).assign(station=lambda rows: "S" + rows["link_id"].astype(str))
    even = counts.query("link_id % 2 == 0").assign(count=lambda rows: rows["count"] / 1.1)
    case.estimate("--check=none", "--hold-out=0.2", "--max-factor=3", name="first", counts=even)
    return case, even, counts.query("link_id % 2 == 1")


@pytest.fixture
def city(shared_city, tmp_path):
    case, *counts = shared_city
    return case.at(shutil.copytree(case.folder, tmp_path / "project")), *counts


def run(case, parent, counts, *flags, name="next"):
    flags = "--update", parent, "--counts", case.write("new.csv", counts), "--name", name, *flags
    return command("estimate", case.folder, *flags, "--json")


def update(*given, **name):
    status, out, err = run(*given, **name)
    assert status == 0, out + err
    return json.loads(out)


def test_older_counts_grow_age_and_are_replaced(city):
    case, even, odd = city
    about = update(case, "first", odd, name="second")["update"]
    assert about["growth"] == pytest.approx(1.1, abs=2 * about["growth_std"])
    assert about["growth"] > 1.04, about
    assert (about["stations"], about["older"]) == (len(odd) / 2, len(even) / 2)
    second = case.table("second_counts").set_index(["link_id", "direction"])
    older = second.loc[even.set_index(["link_id", "direction"]).index]
    assert older["count"].to_numpy() == pytest.approx(about["growth"] * even["count"])

    # One direction of three stations is counted again, and one of them has another name.
    again = even[:6:2].assign(
        count=1.15 * even["count"], station=["other", *even["station"][2:6:2]]
    )
    about = update(case, "second", again, name="third")["update"]
    third = case.table("third_counts").set_index(["link_id", "direction"])
    assert about["recounted"] == 3
    assert third["age"].value_counts().to_dict() == {0: 3, 1: len(odd), 2: len(even) - 5}
    fitted = third.query("held_out == 0 and count > 500 and suspect == 0")
    assert (fitted["std_used"] / fitted["count"]).groupby(third["age"]).median()[[1, 2]].diff()[
        2
    ] > 0
    assert np.all(case.matrix("third") <= 3 * case.prior + 1e-6)  # the first estimate's limit

    first = case.table("first_counts").groupby("link_id")["held_out"].max()
    assert third.groupby("link_id")["held_out"].max()[first.index].equals(first)
    listed = json.loads(command("contents", case.folder, "--json")[1])["about_estimates"]
    assert [listed[name]["parent"] for name in ("first", "third")] == [None, "second"]
    assert "an update of second; %RMSE" in command("contents", case.folder)[1]
    assert "Warning" not in command("settings", case.folder, "third")[1]


def test_the_same_counts_change_nothing_and_nor_does_a_forecast(city):
    case, even, odd = city
    update(case, "first", even)
    summary = update(case, "next", even, "--overwrite")
    assert summary["update"]["moved"] < 1e-9
    assert case.matrix("next") == pytest.approx(case.matrix("first"))

    update(case, "next", odd, "--hold-out=none", name="last")
    assert not case.table("last_counts")["held_out"].any()
    later = aeq_odpfe.forecast(case.folder, "last", "prior", "later")
    assert case.matrix("later") == pytest.approx(case.matrix("last"))
    assert later.links["volume_ab"].to_numpy() == pytest.approx(later.links["today_ab"], abs=0.5)


def test_a_station_that_was_fitted_is_never_held_out(city):
    case, even, odd = city
    marked = pd.concat([even.assign(hold_out="yes"), odd.assign(hold_out=odd["link_id"] < 50)])
    summary = update(case, "first", marked)
    held = set(case.table("next_counts").query("held_out == 1")["station"])
    fitted = set(case.table("first_counts").query("held_out == 0")["station"])
    assert not held & fitted
    assert held >= set(odd.query("link_id < 50")["station"]) | set(even["station"]) - fitted
    assert set(warned(summary)["fitted_before"].ids) == fitted


def test_neither_held_out_counts_nor_shares_tell_of_growth(city):
    case, even, odd = city
    bands = case.write(
        "bands.csv", pd.DataFrame({"from_length": [0], "to_length": [20000], "share": [0.5]})
    )
    case.estimate("--check=none", "--hold-out=0.2", "--trip-lengths", bands, name="a", counts=even)
    held = even[even["station"].isin(case.table("a_counts").query("held_out == 1")["station"])]
    inputs = inputs_of(case, update="a", counts=pd.concat([held, odd]), trip_lengths=bands)
    assert inputs.update.recounted > len(set(held["station"])) > 0
    assert inputs.update.growth.information == 0


@pytest.mark.parametrize("growth", [1, 1.03])
def test_a_few_stations_that_are_counted_again_give_their_own_growth(city, growth):
    case, even, _ = city
    fitted = case.table("first_counts").query("held_out == 0")
    lowest = fitted.assign(by=fitted["after"] / fitted["count"]).query("count > 200")
    again = even[even["station"].isin(lowest.nsmallest(10, "by")["station"])]
    again = again.assign(count=growth * again["count"])
    about = update(case, "first", again, "--count-factor=1")["update"]
    assert about["growth"] == pytest.approx(growth, abs=0.01)


def test_an_estimate_is_no_prior(city):
    case, even, _ = city
    case.add_matrix("copy", trips=case.matrix("first"))
    for name in "first", "copy":
        (problem,) = case.refused(matrix=name, counts=even)
        assert problem.code == "estimate_as_prior" and "--update first" in problem
    assert refused(*run(case, "frist", even)).codes == ["unknown_estimate"]


def test_calibrated_times_are_kept_and_a_year_s_filter_is_not(city):
    case, even, odd = city
    flags = "--check=none", "--calibrate-times=tuned", "--where=year=2024"
    case.estimate(*flags, name="timed", counts=even.assign(year=2024))
    assert refused(*run(case, "timed", odd.assign(year=2025)))["option_needed"].ids == ["where"]
    update(case, "timed", odd.assign(year=2025), "--where=year=2025")
    assert "time_field: tuned" in command("settings", case.folder, "next")[1]


def test_from_python_it_keeps_the_limits_and_the_times(city):
    case, _, odd = city
    with host.opened(case.folder) as project:
        assignment = host.project_assignment(project, through=case.through)
        result = aeq_odpfe.estimate(assignment, odd, update="first")
        update(case, "first", odd)
        assert result.matrices["trips"] == pytest.approx(case.matrix("next"), rel=1e-4)
        case.estimate("--check=none", "--calibrate-times=tuned", name="timed", counts=odd)
        with refusing("update_of_other_times"):
            aeq_odpfe.estimate(assignment, odd, update="timed")


def test_a_network_that_has_lost_a_counted_link(city):
    case, even, odd = city
    case.sql("DELETE FROM links WHERE link_id = ?", gone := int(even["link_id"].iloc[9]))
    summary = update(case, "first", odd)
    assert len(warned(summary)["older_counts_lost"].ids) == 2
    assert set(case.table("next_counts")["link_id"]) == {*even["link_id"], *odd["link_id"]} - {gone}


@given(st.integers(0, 999), st.floats(0.7, 1.3))
def test_many_recounted_stations_tell_any_growth_despite_a_gross_one(seed, growth):
    rng = np.random.default_rng(seed)
    then = rng.lognormal(8, 0.5, 200)
    now = then * growth * rng.lognormal(0, 0.05, 200)
    now[0] *= 30
    counts = pd.DataFrame({"station": range(200), "then": then, "now": now})
    factor, std = growth_at_stations(counts).estimate()
    assert abs(factor - growth) < 4 * std < 0.025
