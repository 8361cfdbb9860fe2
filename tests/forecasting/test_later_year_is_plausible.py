"""A later matrix of another scale, trips that vanish, and demand that falls."""

import shutil

import numpy as np
import pytest
from findings import Found, options_in, refusing
from hypothesis import given
from hypothesis import strategies as st
from networks import command
from scipy.sparse import csr_array

import aeq_odpfe
from aeq_odpfe.core.junctions import LEAST_SEED, NOTHING, TRICKLE, _furness

OF_THE_LIBRARIES = 0.4  # the gigabytes that any run is taken to need


@pytest.mark.parametrize("growth", [12, 0.1])
def test_growth_beyond_belief_has_to_be_stated(yang, growth):
    yang.estimate("--check=none")
    yang.add_matrix("future", trips=growth * yang.prior)
    with refusing("growth_off_scale") as found:
        aeq_odpfe.forecast(yang.folder, "new", "future")
    assert options_in(found[0]) == {"--growth"}
    with refusing("growth_off_scale"):
        aeq_odpfe.carry_over(yang.folder, "prior", "new", "future", "later", growth=1 / growth)
    found = aeq_odpfe.forecast(yang.folder, "new", "future", growth=growth)
    assert found.summary["overall_growth"] == pytest.approx(growth - 1)
    flags = "--prior=prior", "--adjusted=new", "--forecast=future", "--name=later"
    assert command("carry-over", yang.folder, *flags, f"--growth={growth}")[0] == 0


def test_one_period_of_another_scale(yang):
    for name, factor in {"base_am": 0.2, "base_pm": 0.8, "future_am": 1, "future_pm": 0.9}.items():
        yang.add_matrix(name, trips=factor * yang.prior)
    (config := yang.folder / "day.yml").write_text("periods: [{name: am}, {name: pm}]")
    yang.estimate("--config", config, "--check=none", matrix="base")
    with refusing("growth_off_scale"):
        aeq_odpfe.forecast(yang.folder, "new", "future")


def test_carrying_over_pivots_unless_told_otherwise(yang):
    small, adjusted = yang.prior.copy(), yang.prior.copy()
    small[0, 2], adjusted[0, 2] = 2, 6
    yang.add_matrix("small", trips=small)
    yang.add_matrix("adjusted", trips=adjusted)
    aeq_odpfe.carry_over(yang.folder, "small", "adjusted", "prior", "later")
    assert yang.matrix("later")[0, 2] == pytest.approx(5 * 6 + 180 - 5 * 2)


@pytest.mark.parametrize(
    "closure, code",
    [
        ("UPDATE links SET modes = 'w' WHERE b_node = 4", "unreachable_trips"),
        ("UPDATE nodes SET is_centroid = 0 WHERE node_id = 4", "zones_lacking"),
    ],
)
def test_a_scheme_does_not_lose_trips_unasked(yang, tmp_path, closure, code):
    yang.estimate("--check=none")
    scheme = yang.at(shutil.copytree(yang.folder, tmp_path / "scheme"))
    scheme.sql(closure)
    schemes = {"closure": scheme.folder}
    with refusing(code) as found:
        aeq_odpfe.forecast(yang.folder, "new", "prior", scheme=schemes)
    assert found[0].ids == [4] and "--max-unreachable" in options_in(found[0])
    allowed = aeq_odpfe.forecast(yang.folder, "new", "prior", scheme=schemes, max_unreachable=0.6)
    assert Found(allowed.warnings).codes == [code]


def test_what_was_unreachable_today_may_stay_so(yang):
    prior = yang.prior.copy()
    prior[2, 0] = 60
    yang.add_matrix("prior", trips=prior)
    yang.estimate("--max-unreachable=0.1", "--check=none")
    assert Found(aeq_odpfe.forecast(yang.folder, "new", "prior").warnings).codes == [
        "unreachable_trips"
    ]


def test_falling_demand_empties_no_road_that_has_traffic(sioux, few_draws):
    noise = np.random.default_rng(1).normal(1, 0.2, 76)
    sioux.estimate("--check=none", counts=sioux.counts.assign(count=noise * sioux.counts["count"]))
    sioux.add_matrix("future", trips=0.05 * sioux.prior)
    links = aeq_odpfe.forecast(sioux.folder, "new", "future", growth=0.05).links
    assert (links["volume_tot"] >= 0.2 * links["assigned_tot"]).all()
    assert (links["volume_tot"] < 0.15 * links["today_tot"]).all()


@given(st.integers(0, 10**6))
def test_turns_add_up_whatever_their_arms_carry(seed):
    """Ten junctions of three arms, which need not balance, and of which some are empty."""
    rng = np.random.default_rng(seed)
    of_turns = np.r_[np.kron(np.eye(3), np.ones(3)), np.tile(np.eye(3), 3)]
    on_arms = csr_array(np.kron(np.eye(10), np.c_[of_turns, np.eye(6)]))
    is_turn = on_arms.sum(axis=0) == 2
    totals = rng.choice([NOTHING, 1, 3e3, 1e5], 60)
    is_open = is_turn & (rng.random(150) < 0.7)
    least = np.where(is_turn, LEAST_SEED * is_open, TRICKLE * (totals @ on_arms))
    seeds = np.maximum(rng.choice([0, 1e3, 1e5], 150) * is_open, least)
    volumes = _furness(seeds, on_arms, totals, np.arange(60) // 6)
    assert on_arms @ volumes == pytest.approx(totals, abs=0.01)


def test_the_memory_of_loadings_turns_and_schemes_is_counted(grid):
    """The judge is each run's peak in megabytes, as tracemalloc measured it. A limit as low as that
    has to be refused, and twice as much has to do."""
    grid.estimate("--check=none")

    def forecast(megabytes, **options):
        limit = OF_THE_LIBRARIES + megabytes / 1000
        aeq_odpfe.forecast(grid.folder, "new", "prior", max_memory=limit, **options)

    for peak, options in (
        (2.5, {}),
        (8.0, {"junctions": "all"}),
        (8.0, {"junctions": list(range(1, 101))}),
        (4.4, {"scheme": dict.fromkeys("abcd", "root")}),
    ):
        with refusing("out_of_memory"):
            forecast(peak, **options)
    forecast(2 * 2.5)
