"""Each kind of observation, classes and controls, in both methods."""

import numpy as np
import pandas as pd
import pytest
from host import host
from networks import Case, Users, assigned, command, links_of, rmse, yang_demand, zonal_prior

import aeq_odpfe

methods = pytest.mark.parametrize("method", ["iterated", "decoupled"])
frame = pd.DataFrame


@pytest.fixture(scope="module")
def crossing():
    """Zones 1 and 2 send trips through node 5 to zones 3 and 4. Link 5 starts at zone 1."""
    links = links_of(
        [(6, 5, 1, 999), (2, 5, 1, 999), (5, 3, 1, 999), (5, 4, 1, 999), (1, 6, 1, 999)]
    )
    links["distance"] = [1, 2, 10, 20, 0.0]
    return Case(
        links, [1, 2, 3, 4], yang_demand([180, 20, 40, 160]), yang_demand([100, 100, 100, 100])
    )


ALL_LINKS = frame({"link_id": [1, 2, 3, 4], "count": [200, 200, 220, 180]})
SECTORS = frame({"zone": [1, 2, 3, 4], "sector": ["W", "S", "E", "N"]})
# What is known besides some link counts, where the two together settle the matrix.
KINDS = {
    "turn by links": (ALL_LINKS, {"turns": frame({"from_link": [1], "to_link": 3, "count": 180})}),
    "turn by nodes": (
        ALL_LINKS,
        {"turns": frame({"from_node": [2], "via_node": 5, "to_node": 3, "count": 40})},
    ),
    "sector total": (
        ALL_LINKS,
        {
            "sectors": SECTORS,
            "sector_totals": frame({"from_sector": ["w"], "to_sector": "N", "count": 20}),
        },
    ),
    "trips by length": (
        ALL_LINKS,
        {"trip_lengths": frame({"from_length": [0], "to_length": 11.5, "count": 180})},
    ),
    "share by length": (
        ALL_LINKS,
        {"trip_lengths": frame({"from_length": [21.5], "to_length": None, "share": 0.4})},
    ),
}


def cells(case, counts, method, **options):
    options = {"gamma": 1e-6} | options
    return (
        aeq_odpfe.estimate(case.assignment(), counts, method=method, **options)
        .matrices["trips"][:2, 2:]
        .ravel()
    )


@methods
@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_recovers_what_link_counts_cannot(crossing, kind, method):
    counts, more = KINDS[kind]
    assert cells(crossing, counts, method) == pytest.approx([110, 90, 110, 90], abs=0.01)
    assert cells(crossing, counts, method, **more) == pytest.approx([180, 20, 40, 160], abs=0.01)


@methods
@pytest.mark.parametrize(
    "more",
    [
        {"trip_ends": frame({"zone": [2], "production": 300})},
        {"trip_ends": frame({"zone": [3, 4], "attraction": [250, 250]})},
        {"link_totals": frame({"name": "cordon", "link_id": [3, 4], "count": [500, None]})},
        {
            "link_totals": frame(
                {"screenline": "cordon", "from_node": 5, "to_node": [3, 4], "count": 500}
            )
        },
    ],
)
def test_totals_recover_trips_that_pass_no_counted_link(crossing, more, method):
    counts = ALL_LINKS.iloc[:1]
    assert cells(crossing, counts, method) == pytest.approx([100] * 4, abs=0.01)
    assert cells(crossing, counts, method, **more) == pytest.approx([100, 100, 150, 150], abs=0.01)


@methods
def test_trip_ends_include_intrazonal_trips(crossing, method):
    case = Case(crossing.links, crossing.zones, None, crossing.prior + 30 * np.eye(4))
    found = cells(case, None, method, trip_ends=frame({"zone": [1], "production": 330}))
    assert found == pytest.approx([150, 150, 100, 100], abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "iterated"},
        *({"method": None, "solver": s} for s in ("acpfe", "sacpfe")),
        {"method": "decoupled"},
    ],
)
@pytest.mark.parametrize(
    "bound, count, total",
    [("upper", 150, 150), ("upper", 250, 200), ("lower", 250, 250), ("lower", 150, 200)],
)
def test_a_bound_pulls_one_way_only(crossing, options, bound, count, total):
    found = cells(
        crossing, frame({"link_id": [1], "count": count, "bound": bound}), **options, gamma=1e-4
    )
    assert found == pytest.approx([total / 2] * 2 + [100] * 2, abs=0.01)


@methods
def test_stated_errors_give_the_textbook_gls(crossing, method):
    counts = frame({"link_id": [1], "count": 300, "std": 10})
    expected = 100 + 100 * 20**2 / (2 * 20**2 + 10**2)
    assert cells(crossing, counts, method, gamma=None, prior_error=0.2)[:2] == pytest.approx(
        [expected] * 2
    )


@methods
def test_a_matrix_of_standard_errors(yang, method):
    yang.add_matrix("errors", std=yang_demand([1, 1, 1, 30]))
    yang.estimate(
        "--method",
        method,
        "--prior-std",
        "errors",
        counts=frame({"link_id": [3], "count": 200, "std": 10}),
    )
    assert yang.matrix()[1, 3] == pytest.approx(160 + 40 * 900 / 1000)


@methods
def test_gmns_measurements_and_the_odme_branchs_columns(crossing, method):
    gmns = frame(
        {
            "measurement_id": [1, 2, 3],
            "measurement_type": ["link", "production", "attraction"],
            "o_zone_id": [None, 2, None],
            "d_zone_id": [None, None, 3],
            "from_node_id": [6, None, None],
            "to_node_id": [5, None, None],
            "count": [240, 100, 900],
            "upper_bound_flag": ["false", "false", "true"],
        }
    )
    assert cells(crossing, gmns, method) == pytest.approx([120, 120, 50, 50], abs=0.01)
    odme = frame({"class": "car", "link_id": [1], "direction": 1, "obs_volume": 240})
    assert cells(crossing, odme, method) == pytest.approx([120, 120, 100, 100], abs=0.01)


@methods
@pytest.mark.parametrize(
    "frozen",
    [{"origin": [1], "destination": 3}, {"from_sector": ["W"], "to_sector": "E"}, {"zone": [3]}],
)
def test_frozen_cells_pass_the_change_to_others(crossing, method, frozen):
    found = cells(
        crossing,
        frame({"link_id": [1], "count": 300}),
        method,
        frozen=frame(frozen),
        sectors=SECTORS,
    )
    assert found[0] == 100 and found[1] == pytest.approx(200, abs=0.01)  # clipping would give 150


@methods
def test_limits_hold_exactly_and_within_the_solve(yang, method):
    upper = np.full((4, 4), np.nan)
    upper[0, 2] = 190
    yang.add_matrix("most", trips=upper)
    ends = yang.write("ends.csv", frame({"zone": [1, 2], "production": [400, 20]}))
    flags = "--upper", "most", "--max-factor", 2, "--trip-ends", ends, "--gamma", 1e-6
    yang.estimate("--method", method, *flags, counts=frame({"link_id": [8], "count": 0}))
    new = yang.matrix()
    assert new[0, 2] <= 190 and np.all(new >= yang.prior / 2)
    assert new[:2, 2:].ravel() == pytest.approx([190, 210, 62.5, 80], abs=0.01)
    found = yang.refused("--solver", "acpfe", *flags, name="b")
    assert "--solver auto" in found["solver_without_bounds"]
    found = yang.refused("--lower", "most", "--max-factor", 1.01, name="b")
    assert "1 to 3" in found["limits_cross"]


@methods
def test_limits_hold_with_weights_from_the_data(shared_sioux, method):
    case = shared_sioux
    result = aeq_odpfe.estimate(
        case.assignment(gap=1e-3),
        case.counts,
        method=method,
        max_factor=1.2,
        frozen=frame({"zone": [10]}),
    )
    new = result.matrices["trips"]
    assert (
        np.all((new >= case.prior / 1.2) & (new <= case.prior * 1.2))
        and np.isclose(new, case.prior * 1.2).sum() > 100
    )
    assert np.array_equal(new[9], case.prior[9]) and np.array_equal(new[:, 9], case.prior[:, 9])


@methods
def test_a_preload_counts_only_in_pce_of_all_traffic(crossing, method):
    assignment = crossing.assignment(
        preload=frame({"link_id": [1, 2], "direction": 1, "preload": 60.0})
    )
    counts = frame({"link_id": [1, 2], "count": 300, "units": ["pce", "vehicles"]})
    result = aeq_odpfe.estimate(assignment, counts, method=method, gamma=1e-6, max_iterations=5)
    assert result.matrices["trips"].sum(axis=1)[:2] == pytest.approx([240, 300], abs=0.01)


CLASSES = """
project: project
matrix: three
counts: counts.csv
through_centroids: true
gap: 3e-4
classes:
  - {name: car}
  - {name: van, pce: 1.5, fixed_cost: charge, vot: 4}
  - {name: truck, pce: 2.5, mode: t, fixed_cost: charge, vot: 2}
"""


@pytest.fixture
def three_classes(sioux):
    rng = np.random.default_rng(3)
    links = sioux.links.assign(charge=rng.uniform(0, 8, 76).round(1))
    sioux.sql("ALTER TABLE links ADD COLUMN charge NUMERIC")
    sioux.sql("UPDATE links SET modes = CASE WHEN link_id IN (28, 43) THEN 'c' ELSE 'ct' END")
    for link in links.itertuples():
        sioux.sql("UPDATE links SET charge = ? WHERE link_id = ?", link.charge, link.link_id)
    truth = {"car": 0.4 * sioux.truth, "van": 0.1 * sioux.truth, "truck": 0.05 * sioux.truth}
    prior = {name: zonal_prior(trips, rng) for name, trips in truth.items()}
    sioux.add_matrix("three", **prior)
    (sioux.folder.parent / "job.yml").write_text(CLASSES)

    def assign(demand):
        classes = [
            Users("car", {"car": demand["car"]}),
            Users("van", {"van": demand["van"]}, pce=1.5, vot=4, toll="charge"),
            Users(
                "truck", {"truck": demand["truck"]}, pce=2.5, vot=2, toll="charge", closed=(28, 43)
            ),
        ]
        assignment = host.assignment_of(links, sioux.zones, classes, through=True, gap=1e-4)
        return {name: assigned(assignment, name)["count"] for name in demand}

    flows, site = assign(truth), sioux.counts[["link_id", "direction"]]
    counts = [
        site.assign(count=flows["truck"], **{"class": "truck"}).query("link_id not in (28, 43)"),
        site.assign(count=flows["van"] + flows["truck"], **{"class": "Van + truck"}).iloc[::2],
        site.assign(count=sum(flows.values())).iloc[::2],
        site.assign(
            count=flows["car"] + 1.5 * flows["van"] + 2.5 * flows["truck"], units="pce"
        ).iloc[1::2],
    ]
    sioux.write("counts.csv", pd.concat(counts))
    return prior, flows, assign


@methods
def test_three_classes_on_shared_congestion(sioux, three_classes, method):
    prior, flows, assign = three_classes
    status, _, err = command(
        "estimate", "--config", sioux.folder.parent / "job.yml", "--name", "new", "--method", method
    )
    assert status == 0, err
    before, after = assign(prior), assign({name: sioux.matrix("new", name) for name in prior})
    table = sioux.table("new_links")
    for name in prior:
        assert rmse(after[name] - flows[name]) < (0.5 if method == "iterated" else 0.8) * rmse(
            before[name] - flows[name]
        )
    # Only the total is unique, and the split into classes depends a little on the iterations.
    pce = {"car": 1, "van": 1.5, "truck": 2.5}
    off = {name: table[f"adjusted_flow_{name}_ab"] - after[name] for name in prior}
    assert all(rmse(off[name]) < 0.05 * after[name].mean() for name in prior)
    assert rmse(sum(pce[name] * off[name] for name in prior)) < 0.02 * after["car"].mean()


@methods
def test_a_background_class_stays_as_it_is(sioux, three_classes, method):
    prior = three_classes[0]
    flags = "--name", "new", "--method", method, "--background", "truck"
    assert command("estimate", "--config", sioux.folder.parent / "job.yml", *flags)[0] == 0
    assert np.array_equal(sioux.matrix("new", "truck"), prior["truck"])
    assert sioux.matrix("new", "car").sum() == pytest.approx(0.4 * sioux.truth.sum(), rel=0.08)
