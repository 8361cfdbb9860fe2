"""Forecasts from estimates that were made from land use, or as an update. The judge is a gravity
model in SciPy, or the same forecast by another way."""

import shutil

import numpy as np
import pandas as pd
import pytest
from findings import refused, refusing
from host import host
from land_use import gravity_city, gravity_trips, minutes_between
from networks import command, rmse
from schemes import add_link, add_node, scenario

import aeq_odpfe

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.fixture(scope="module")
def shared_town(tmp_path_factory):
    """A project with the estimate `new` from its land use."""
    case, zones = gravity_city()
    case = case.built(tmp_path_factory.mktemp("town") / "project")
    estimate(case, "new", "--zone-data", case.write("zones.csv", zones), "--check=none")
    return case, zones


@pytest.fixture
def town(shared_town, tmp_path):
    case, zones = shared_town
    return case.at(shutil.copytree(case.folder, tmp_path / "project")), zones


def estimate(case, name, *flags, counts=None):
    file = case.write(f"{name}.csv", case.counts if counts is None else counts)
    status, out, err = command("estimate", case.folder, "--counts", file, "--name", name, *flags)
    assert status == 0, out + err


def assert_unchanged(found):
    assert found.links["volume_tot"].tolist() == pytest.approx(found.links["today_tot"], abs=0.5)


def test_the_trips_grow_with_the_land_use(town):
    case, zones = town
    later = zones.assign(households=zones["households"] * np.where(zones["zone"] < 9, 2, 1))
    file = case.write("later.csv", later[["jobs", "zone", "cordon", "households"]][::-1])
    flags = "forecast", case.folder, "--estimate", "new", "--json", "--name"
    assert command(*flags, "later", "--zone-data", file)[0] == 0
    growth = gravity_trips(later, minutes_between(case)).sum(axis=1) / case.truth.sum(axis=1)
    found = case.matrix("later").sum(axis=1) / case.matrix().sum(axis=1)
    assert found == pytest.approx(growth, rel=0.08)

    case.write("named.csv", later.rename(columns={"households": "HH 2030"}))
    named = f"{{file: {file.with_name('named.csv')}, columns: {{households: HH 2030}}}}"
    assert command(*flags, "named", "--zone-data", named)[0] == 0
    assert case.matrix("named") == pytest.approx(case.matrix("later"))

    assert refused(*command(*flags, "other")).codes == ["option_needed"]
    both = "--zone-data", file, "--forecast=prior"
    assert refused(*command(*flags, "other", *both)).codes == ["clashing_options"]
    for column in "jobs", "cordon":
        case.write("later.csv", later.drop(columns=column))
        problems = refused(*command(*flags, "other", "--zone-data", file))
        assert problems["columns_needed"].ids == [column]


def test_the_same_land_use_or_matrix_changes_nothing(town):
    case, zones = town
    assert_unchanged(aeq_odpfe.forecast(case.folder, "new", "new_prior"))
    with host.opened(case.folder) as project:
        assignment = host.project_assignment(project)
        options = {"zone_data": zones, "hold_out": 0.2, "check": "none"}
        result = aeq_odpfe.estimate(assignment, case.counts, **options)
    assert_unchanged(aeq_odpfe.forecast(case.folder, result, zone_data=zones))
    result.save(case.folder, "held")
    carried = aeq_odpfe.carry_over(None, result, result, case.matrix("held_prior"))
    assert carried.matrices["trips"] == pytest.approx(result.matrices["trips"])


def test_a_later_year_with_a_split_zone_and_a_new_one(town):
    case, zones = town
    later = scenario(case, "later")
    for zone, beside in (301, 3), (302, 12):
        ((x, y),) = later.sql("SELECT X(geometry), Y(geometry) FROM nodes WHERE node_id=?", beside)
        ((node, time),) = case.links.query("a_node == @beside")[["b_node", "free_flow_time"]].values
        add_node(later, zone, (x + 3e-4, y), is_centroid=True)
        add_link(later, zone + 1000, zone, int(node), time=time)
    zones = zones.set_index("zone")
    zones.loc[3] = zones.loc[301] = zones.loc[3] / 2
    zones.loc[302] = {"cordon": 0, "households": 60, "jobs": 0}
    found = aeq_odpfe.forecast(case.folder, "new", zone_data=zones.reset_index(), network="later")
    changes = found.zone_changes[["change", "new"]].to_numpy().tolist()
    assert changes == [["new", 302], ["split", 3], ["split", 301]]
    leaving = pd.Series(found.matrices["trips"].sum(axis=1), found.zones)
    assert leaving[[3, 301]].tolist() == pytest.approx([case.matrix()[2].sum() / 2] * 2, rel=0.03)
    assert leaving[302] == pytest.approx(60 * 2.6, rel=0.15)
    roads = found.links.query("link_id <= 180")
    assert rmse(roads["volume_tot"] - roads["today_tot"]) < 0.03 * roads["today_tot"].mean()


def test_the_land_use_may_be_in_the_zones_table_of_each_network(town):
    """The table has its own other columns, and NULL where a zone has nothing."""
    case, zones = town
    for column in "households", "jobs", "cordon":
        case.sql(f"ALTER TABLE zones ADD COLUMN {column} NUMERIC")
    rows = zones[["zone", "households", "jobs", "cordon"]].to_csv(header=False, index=False)
    case.sql(
        "INSERT INTO zones (zone_id, name, households, jobs, cordon, geometry) SELECT node_id, "
        "'Ward ' || node_id, NULLIF(column2, 0), NULLIF(column3, 0), NULLIF(column4, 0), "
        "CastToMulti(Buffer(geometry, 1e-4)) FROM nodes "
        f"JOIN (VALUES ({'), ('.join(rows.split())})) ON column1 = node_id"
    )
    scenario(case, "later").sql("UPDATE zones SET households = 2 * households WHERE zone_id < 9")
    assert_unchanged(aeq_odpfe.forecast(case.folder, "new", zone_data="project:zones"))

    flags = "--estimate=new", "--zone-data=project:zones", "--network=later", "--name=y40"
    status, out, err = command("forecast", case.folder, *flags)
    assert status == 0, out + err
    later = zones.assign(households=zones["households"] * np.where(zones["zone"] < 9, 2, 1))
    of_frame = aeq_odpfe.forecast(case.folder, "new", zone_data=later)
    assert case.matrix("y40") == pytest.approx(of_frame.matrices["trips"])
    assert case.matrix("y40").sum() > 1.1 * case.matrix().sum()


def test_land_use_that_is_numbered_otherwise_than_its_network_is_refused(town):
    case, zones = town
    swapped = pd.DataFrame({"old": [1, 2], "new": [2, 1]})
    with refusing("zones_differ"):
        aeq_odpfe.forecast(case.folder, "new", zone_data=zones, zone_changes=swapped)


def test_an_estimate_from_a_matrix_has_no_trip_rates(yang):
    yang.estimate("--check=none")
    with refusing("no_gravity_model"):
        aeq_odpfe.forecast(yang.folder, "new", zone_data="project:zones")


def test_an_update_on_calibrated_times_heeds_a_scheme_s_coded_times(town):
    case, zones = town
    scheme = scenario(case, "calmed")  # which has no field of calibrated times
    busiest = int(case.counts.loc[case.counts["count"].idxmax(), "link_id"])
    scheme.sql("UPDATE links SET free_flow_time = free_flow_time * 3 WHERE link_id = ?", busiest)
    estimate(case, "second", "--update=new", "--calibrate-times=fitted")
    estimate(case, "third", "--update=second", counts=case.counts[:20])
    found = aeq_odpfe.forecast(case.folder, "third", zone_data=zones, scheme="calmed")
    assert_unchanged(found)
    slower = found.schemes["calmed"]
    assert slower.changes[["change", "link_id"]].to_numpy().tolist() == [["edited", busiest]]
    assert slower.links.set_index("link_id")["effect_tot"].idxmin() == busiest
