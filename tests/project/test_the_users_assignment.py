"""The routes are those of the assignment that the user has, or else the run is refused."""

import numpy as np
import pytest
from findings import Found, options_in, refusing, warned
from host import IS_2
from networks import assigned, command
from reading import inputs_of

import aeq_odpfe


def with_fields(case, **formulas):
    present = [row[1] for row in case.sql("PRAGMA table_info(links)")]
    for name, formula in formulas.items():
        if name not in present:
            case.sql(f"ALTER TABLE links ADD COLUMN {name} NUMERIC")
        case.sql(f"UPDATE links SET {name} = {formula}")


def parameters(case, **options):
    delay = inputs_of(case, counts=case.counts, **options).model.network.delay
    return np.unique(delay[:, 2]).tolist(), np.unique(delay[:, 3]).tolist()


@pytest.mark.parametrize(
    "alpha, beta", [("alpha", "beta"), ("b", "power"), ("BPR_alpha", "BPR_beta")]
)
def test_the_links_own_delay_parameters_hold_unless_others_are_given(yang, alpha, beta):
    with_fields(yang, **{alpha: 0.5, beta: "2 + link_id % 2"})
    assert parameters(yang) == ([0.5], [2, 3])
    assert parameters(yang, alpha=0.15, beta=4) == ([0.15], [4])


@pytest.mark.parametrize(
    "fields",
    [
        {"alpha": "iif(link_id < 5, 0.5, NULL)"},
        {"alpha": 0.5, "am_alpha": 0.8},
        {"alpha": 4, "beta": 1.167},
    ],
    ids=["on some links", "two fields", "conical"],
)
def test_delay_fields_that_are_not_plain_are_asked_about(yang, fields):
    with_fields(yang, **fields)
    with refusing("unclear_delay_fields") as found:
        parameters(yang)
    assert sorted(found[0].ids) == sorted(fields) and "--alpha" in options_in(found[0])
    assert parameters(yang, alpha=0.15, beta=4) == ([0.15], [4])


def test_an_estimate_keeps_its_delay_parameters_when_fields_are_added_later(yang):
    yang.estimate()
    with_fields(yang, alpha=0.9)
    assert "own_delay_fields" in warned(yang.estimate(name="own")).codes
    for name, alpha in ("new", "0.15"), ("own", "alpha"):
        status, printed, warnings = command("settings", yang.folder, name)
        assert (status, warnings) == (0, "") and f"alpha: {alpha}\n" in printed


@pytest.mark.parametrize("option", ["fixed_cost", "preload", "distance_field"])
def test_a_number_that_is_stored_as_text(yang, option):
    with_fields(yang, charge="CASE link_id WHEN 3 THEN '30,5' WHEN 4 THEN 2 END")
    with refusing("bad_link_values") as found:
        inputs_of(yang, counts=yang.counts, units="pce", **{option: "charge"})
    assert found[0].ids == [3]


def test_a_field_in_capitals_is_not_the_pair_in_lower_case(request):
    case = request.getfixturevalue("yang" if IS_2 else "other")
    with_fields(case, CHARGE=3, charge_ab=1, charge_ba=1)
    for name, toll in ("CHARGE", 3), ("charge", 1):
        model = inputs_of(case, counts=case.counts, fixed_cost=name).model
        assert set(model.classes[0].fixed_cost) == {toll}


def test_tolls_that_empty_columns_hide(request):
    case = request.getfixturevalue("yang" if IS_2 else "other")
    with_fields(case, fixed_cost=3)
    assert case.refused("--fixed-cost=fixed_cost")["hidden_field"].ids == ["fixed_cost"]


def test_an_all_or_nothing_assignment_is_fitted_on_its_own_routes(shared_grid):
    def all_or_nothing(demand):
        return shared_grid.assignment(demand, algorithm="all-or-nothing")

    counts = assigned(all_or_nothing(shared_grid.truth)).query("count > 0")[::2]
    counts["count"] *= np.random.default_rng(0).normal(1, 0.02, len(counts))
    result = aeq_odpfe.estimate(all_or_nothing(shared_grid.prior), counts)
    again = assigned(all_or_nothing(result.matrices["trips"]))["count"][counts.index]
    assert again.tolist() == pytest.approx(result.counts["after"].tolist())
    assert np.median(np.abs(again / counts["count"] - 1)) < 0.02


def test_a_closing_assignment_that_is_cut_short_gives_way_to_our_equilibrium(shared_sioux):
    assignment = shared_sioux.assignment(shared_sioux.truth)
    result = aeq_odpfe.estimate(assignment, shared_sioux.counts, max_iterations=1)
    assert result.counts["before"].to_numpy() == pytest.approx(
        shared_sioux.counts["count"], abs=100
    )
    assert Found(result.warnings).codes == ["check_cut_short"]


def test_a_turn_costs_only_its_penalty_under_inrets(request):
    """AequilibraE 1.7 gets each turn as a link, which that function would congest."""
    case = request.getfixturevalue("yang" if IS_2 else "other")
    case.add_matrix("prior", trips=1000 * case.truth)
    with_fields(case, hours="free_flow_time / 60.0", roomy="1000 * capacity_ab")
    flags = "--vdf=inrets", "--alpha=0.9", "--time-field=hours", "--capacity-field=roomy"
    case.estimate(*flags, "--count-factor=1000", name="without")
    columns = "from_node, via_node, to_node, penalty, modes"
    case.sql(f"INSERT INTO turn_restrictions ({columns}) VALUES (7, 8, 9, 1e-7, 'c')")
    case.estimate(*flags, "--count-factor=1000", name="with")
    without, with_it = (
        case.table(f"{name}_links")["prior_flow_ab"] for name in ("without", "with")
    )
    assert with_it.tolist() == pytest.approx(without.tolist(), abs=3000)


@pytest.mark.skipif(not IS_2, reason="a graph of 1.7 does not follow its frame")
def test_a_link_that_is_made_one_way_in_memory(shared_grid):
    assignment = shared_grid.assignment()
    assignment.network.links.loc[assignment.network.links.index[3], "direction"] = 1
    with refusing("unsound_network"):
        aeq_odpfe.estimate(assignment, shared_grid.counts[20:])
