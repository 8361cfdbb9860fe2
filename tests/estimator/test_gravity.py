"""A prior from land use, and what the counts tell of a demand model."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from findings import refused, refusing
from host import host
from hypothesis import given
from hypothesis import strategies as st
from land_use import BETA, RATES, gravity_city, gravity_trips, minutes_between
from networks import Users, command, rmse

import aeq_odpfe
from aeq_odpfe.estimator.gravity import GravityModel, ZoneData


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A project with the estimate `new` from its land use, which is in zones.csv."""
    case, zones = gravity_city()
    case = case.built(tmp_path_factory.mktemp("town") / "project")
    case.write("zones.csv", zones.assign(name="Centre", district=3, area=zones["zone"] ** 2))
    case.write("counts.csv", case.counts)
    status, out, err = from_land_use(case, "--name", "new")
    assert status == 0, out + err
    return case, zones, json.loads(out)


def from_land_use(case, *flags, zones="zones.csv", verb="estimate"):
    files = "--zone-data", case.folder.parent / zones, "--counts", case.folder.parent / "counts.csv"
    return command(verb, case.folder, *files, "--check=none", "--json", *flags)


def estimated(case, zones=None, counts=None, demand=None, **options):
    counts = case.counts if counts is None else counts
    assignment = case.assignment(demand)
    return aeq_odpfe.estimate(assignment, counts, zone_data=zones, check="none", **options)


def by_name(parameters):
    return parameters.fillna({"of": ""}).set_index(["parameter", "of"]).sort_index()


def test_the_counts_give_the_rates_and_the_trips(town):
    case, _, summary = town
    found = by_name(case.table("new_parameters"))
    truth = {("trip rate", column): rate for column, rate in RATES.items()}
    for key, value in (truth | {("deterrence", ""): BETA}).items():
        assert found.loc[key, "estimate"] == pytest.approx(value, rel=0.15)
        assert found.loc[key, "low"] < value < found.loc[key, "high"] < 2 * value
    assert summary["land_use"] == ["households", "jobs"]
    assert np.abs(case.matrix() - case.truth).sum() < 0.15 * case.truth.sum()


def test_aequilibrae_applies_the_saved_model(town):
    from aequilibrae.distribution import GravityApplication, SyntheticGravityModel

    case, prior = town[0], town[0].matrix("new_prior")
    model = SyntheticGravityModel()
    model.load(case.folder / "new_gravity.mod")
    ends = pd.DataFrame({"out": prior.sum(axis=1), "in": prior.sum(axis=0)}, index=case.zones)
    costs = host.matrix_of(case.zones, cost=case.matrix("new_impedance", "cost"))
    gravity = GravityApplication(
        model=model, impedance=costs, vectors=ends, row_field="out", column_field="in"
    )
    gravity.apply()
    trips = gravity.output.get_matrix("gravity") if hasattr(costs, "indices") else None
    trips = gravity.output["gravity"] if trips is None else trips
    assert trips == pytest.approx(prior, rel=0.01, abs=0.01)


def test_an_update_keeps_the_gravity_model(town, tmp_path):
    case = town[0].at(shutil.copytree(town[0].folder, tmp_path / "project"))
    newer = case.write("newer.csv", case.counts[::3].assign(count=1.03 * case.counts["count"]))
    status, out, _ = command("estimate", case.folder, "--update=new", "--counts", newer, "--name=b")
    assert status == 0 and "predicts worse" not in out
    assert case.matrix("b_prior") == pytest.approx(case.matrix("new_prior"))
    assert case.matrix("b").sum() == pytest.approx(1.03 * case.matrix().sum(), rel=0.015)


def test_held_out_counts_play_no_part(town):
    case, zones, _ = town
    is_held = case.counts["link_id"] % 4 == 0
    counts = case.counts.assign(hold_out=is_held, count=case.counts["count"] * (1 + 0.6 * is_held))
    held, without = (estimated(case, zones, of) for of in (counts, case.counts[~is_held]))
    assert held.matrices["trips"] == pytest.approx(without.matrices["trips"], rel=1e-6)


def test_few_counts_and_one_column_give_sensible_rates(town):
    case, zones, _ = town
    few = estimated(case, zones, case.counts.nlargest(40, "count")[::10]).parameters
    for column, rate in RATES.items():
        found = by_name(few).loc["trip rate", column]
        assert found["low"] < rate < found["high"]
        assert 1 / 2 < found["estimate"] / rate < 2
    people = zones.assign(population=1e3 * zones["households"])[["zone", "population", "cordon"]]
    total = estimated(case, people).matrices["trips"].sum()
    assert total == pytest.approx(case.truth.sum(), rel=0.25)


def test_a_morning_peak_leaves_the_homes(town):
    case, zones, _ = town
    leaving = (0.5 * zones["households"] + 0.05 * zones["jobs"]).to_numpy()
    arriving = (0.1 * zones["households"] + 0.4 * zones["jobs"]).to_numpy()
    trips = np.exp(-BETA * (minutes_between(case) + np.eye(len(zones))))
    for _ in range(99):
        trips *= (leaving / trips.sum(axis=1).clip(1e-9))[:, None]
        trips *= arriving * leaving.sum() / arriving.sum() / trips.sum(axis=0).clip(1e-9)
    flows = case.flows(trips, gap=1e-3).query("count > 0")
    result = estimated(case, zones.drop(columns="cordon"), flows.query("link_id % 3 == 0"))
    found = by_name(result.parameters)["estimate"]["leaving over arriving"]
    assert found["households"] > 3 > 1 / 3 > found["jobs"]
    unseen = flows.query("link_id % 3 > 0")
    missed = case.flows(result.matrices["trips"], gap=1e-3)["count"][unseen.index] - unseen["count"]
    assert rmse(missed) < 0.15 * unseen["count"].mean()


@given(st.integers(0, 999))
def test_any_gravity_model_keeps_its_trip_ends(seed):
    rng = np.random.default_rng(seed)
    cordon = np.r_[np.zeros(9), rng.uniform(1, 50, 3) * rng.integers(2)]
    zones = ZoneData(["a", "b"], rng.lognormal(4, 1, (12, 2)) * (cordon == 0)[:, None], cordon)
    skim = rng.uniform(2, 30, (12, 12))
    skim[:, -1] = np.inf if cordon.any() else 9  # a station that only lets traffic in
    usual = GravityModel.of(zones, skim).scaled(5000)
    model = usual.moved(usual.usual_errors @ rng.normal(0, 0.5, len(usual.vector) + 1))
    leaving, arriving = model.rates
    assert model.trips.sum(axis=1) == pytest.approx(zones.land_use @ leaving + cordon, rel=1e-3)
    assert model.trips.sum(axis=0)[:9] == pytest.approx((zones.land_use @ arriving)[:9])


def test_faulty_zone_data_is_refused_with_its_rows(town):
    case, zones, _ = town
    faulty = zones.astype(object).drop(index=[6, 7])
    faulty.loc[1, "jobs"], faulty.loc[2, "households"], faulty.loc[4, "zone"] = "many", -3, 4
    faulty.loc[0, "jobs"] = faulty.loc[zones.index[-1], "jobs"] = "n/a"  # the last is a station
    faulty.loc[50] = 77, 0, 5, 5
    case.write("faulty.csv", faulty)
    found = refused(*from_land_use(case, zones="faulty.csv", verb="check"))
    assert {each.code: list(each.rows or each.ids) for each in found} == {
        "zones_missing": [5, 7, 8],
        "blank_value": [2],
        "not_a_number": [3],
        "negative_value": [4],
        "zone_twice": [5, 6],
        "unknown_zone": [40],
    }
    case.write("faulty.csv", zones[["zone", "cordon"]].assign(name="x"))
    assert refused(*from_land_use(case, zones="faulty.csv", verb="check")).codes == ["no_land_use"]
    assert refused(*from_land_use(case, "--matrix=prior", verb="check")).codes == [
        "clashing_options"
    ]
    classes = [Users(name, {name: case.prior}) for name in ("car", "van")]
    with refusing("zone_data_with_classes"):
        aeq_odpfe.estimate(case.assignment(classes=classes), case.counts, zone_data=zones)


def test_the_parameters_take_a_spoilt_model_back(town):
    """Its rates, its deterrence and the trips of two zones are wrong."""
    case, zones, _ = town
    wrong = zones.assign(households=zones["households"] * np.where(zones["zone"] < 3, 2.5, 1))
    rates = {column: 0.8 * rate for column, rate in RATES.items()}
    prior = gravity_trips(wrong, minutes_between(case), rates, beta=BETA - 0.05)
    sectors = pd.DataFrame({"zone": case.zones, "sector": np.where(zones["zone"] % 2, "N", "S")})
    result = estimated(case, demand=prior, sectors=sectors)
    found = by_name(result.parameters)

    def between(trips):
        return trips.sum(axis=1) - trips.diagonal()

    total, deterrence = found.loc["total factor", ""], found.loc["change in deterrence", ""]
    assert total["low"] < between(case.truth).sum() / between(prior).sum() < total["high"]
    assert 0 < deterrence["low"] < 0.04 < deterrence["high"]  # external trips have half of 0.05
    origins = found.loc["origin factor"].loc[list(map(str, case.zones))]
    true = between(case.truth) / between(prior)
    assert np.mean((origins["low"] < true) & (true < origins["high"])) >= 0.8
    assert origins["estimate"].to_numpy().argsort()[:2].tolist() in ([0, 1], [1, 0])
    assert len(found.loc["sector factor"]) == 4
