"""Observations, priors and capacities that are not of the same traffic."""

import json

import numpy as np
import pandas as pd
import pytest
from findings import Found, options_in, refused, refusing, warned
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import command
from reading import as_read, inputs_of

import aeq_odpfe


def apart(matrix, other):
    return np.abs(matrix - other).sum() / other.sum()


def times(counts, factor):
    return counts.assign(count=factor * counts["count"])


@pytest.mark.parametrize("factor", [10, 0.1])
def test_counts_of_another_scale_are_refused_until_it_is_stated(shared_sioux, factor):
    counts = times(shared_sioux.counts, factor)
    problem = shared_sioux.refused(counts=counts)["off_scale"]
    assert {"--count-factor", "--rescale-prior"} < options_in(problem)
    assert not inputs_of(shared_sioux, counts=counts, count_factor=1 / factor).warnings
    for options in {"counts": counts, "count_factor": 1}, {"counts": {"file": counts, "factor": 1}}:
        assert Found(inputs_of(shared_sioux, **options).warnings).codes == ["off_scale"]


def test_a_part_of_a_table_in_another_scale(shared_sioux):
    counts = times(shared_sioux.counts, np.where(np.arange(76) % 3, 1, 12))
    with refusing("off_scale"):
        as_read(shared_sioux, counts, count_factor=None)


def test_a_sample_is_expanded_or_has_its_own_factor_also_from_a_flag(sioux):
    sectors = pd.DataFrame({"zone": sioux.zones, "sector": list("ABCD") * 6})
    sums = (
        pd.DataFrame(sioux.truth)
        .groupby(sectors["sector"])
        .sum()
        .T.groupby(sectors["sector"])
        .sum()
    )
    phones = sioux.write("my phones.csv", (0.05 * sums.T).round().reset_index())
    flags = "--json", "--sectors", sioux.write("sectors.csv", sectors), "--count-factor=1"
    found = refused(*sioux.command("check", *flags, "--sector-totals", phones))
    assert found["off_scale"].ids == ["sector_totals"] and "--expand" in options_in(found[0])
    for remedy in (phones, "--expand=sector_totals"), (f"{{file: {phones}, factor: 20}}",):
        assert not warned(sioux.command("check", *flags, "--sector-totals", *remedy)[1])


@settings(max_examples=4)
@given(st.sampled_from([0.01, 0.1, 3, 12]))
def test_a_rescaled_prior_gives_the_same_estimate_whatever_its_level(shared_sioux, level):
    counts = times(shared_sioux.counts, np.random.default_rng(2).normal(1, 0.03, 76))[::2]

    def estimate(prior):
        assignment = shared_sioux.assignment(prior)
        return aeq_odpfe.estimate(assignment, counts, rescale_prior=True, check="none")

    plain, rescaled = estimate(shared_sioux.prior), estimate(level * shared_sioux.prior)
    assert apart(rescaled.matrices["trips"], plain.matrices["trips"]) < 0.01
    trips = rescaled.summary["prior_factors"]["trips"] * level * shared_sioux.prior.sum()
    assert trips == pytest.approx(shared_sioux.truth.sum(), rel=0.05)


def test_periods_are_rescaled_each_by_its_own_counts_and_the_background_not_at_all(sioux):
    for period, level in ("am", 0.1), ("pm", 1):
        sioux.add_matrix(f"base_{period}", car=0.9 * level * sioux.truth, bus=0.1 * sioux.truth)
    counts = pd.concat([times(sioux.counts[::2], 2), sioux.counts[1::8].assign(period="am")])
    options = {"periods": [{"name": "am"}, {"name": "pm"}], "core": "car,bus", "background": "bus"}
    model = inputs_of(sioux, counts=counts, matrix="base", rescale_prior=True, **options).model
    assert [users.scale for users in model.classes] == pytest.approx([10, 1, 1, 1], rel=0.1)


def test_held_out_counts_have_no_say_in_the_rescaling(shared_sioux):
    counts = shared_sioux.counts.assign(station=range(76), hold_out=np.arange(76) % 4 == 0)
    scales = {
        inputs_of(shared_sioux, counts=each, rescale_prior=True).model.classes[0].scale
        for each in (counts, times(counts, np.where(counts["hold_out"], 1.5, 1)))
    }
    assert len(scales) == 1


def test_a_rescaled_estimate_is_repeated_carried_and_forecast_at_its_own_level(grid, tmp_path):
    grid.add_matrix("sample", trips=grid.prior / 20)
    later = 1.2 * grid.prior / 20
    later[0, 1] *= 10  # beyond the pivot's cap, where the growth is added as it is
    grid.add_matrix("future", trips=later)
    factor = grid.estimate("--rescale-prior", "--check=none", matrix="sample")["prior_factors"][
        "trips"
    ]
    expected = 1.2 * grid.matrix()
    expected[0, 1] = 5 * grid.matrix()[0, 1] + 7 * factor * grid.prior[0, 1] / 20
    aeq_odpfe.forecast(grid.folder, "new", "future", "later")
    aeq_odpfe.carry_over(grid.folder, "sample", "new", "future", "carried", by="pivot")
    assert grid.matrix("later") == pytest.approx(expected) == grid.matrix("carried")
    status, printed, warnings = command("settings", grid.folder, "new")
    assert (status, warnings) == (0, "") and "rescale_prior: true" in printed


def test_a_few_dead_counters_are_set_aside_and_many_zeros_asked_about(sioux):
    def with_zeros(every):
        return times(sioux.counts, np.arange(76) % every != 1)

    flags = "--check=none", "--hold-out=0.2"
    summary = sioux.estimate(*flags, counts=with_zeros(13))
    sioux.estimate(*flags, counts=with_zeros(13).query("count > 0"), name="without")
    assert np.array_equal(sioux.matrix(), sioux.matrix("without"))
    assert warned(summary)["dead_counters"].rows == list(range(3, 78, 13))
    assert summary["reading"][0]["fates"]["skipped"] == 6
    with refusing("zero_counts") as found:
        as_read(sioux, with_zeros(4))
    assert options_in(found[0]) == {"--zero-is-missing", "--zero-is-count"}
    assert len(as_read(sioux, with_zeros(4), zero_is_missing=True)) == 57
    assert len(as_read(sioux, with_zeros(13), zero_is_count=True)) == 76


def test_a_zero_on_an_empty_road_is_a_count(shared_yang):
    assert as_read(shared_yang, shared_yang.counts)["link 8 AB"] == 0


def test_a_days_trips_on_hourly_capacities(sioux):
    sioux.sql("UPDATE links SET capacity_ab = capacity_ab / 10")
    assert options_in(sioux.refused()["capacities_too_low"]) == {"--capacity-field"}
    for options in {"capacity_field": "capacity"}, {"alpha": 0}:
        assert len(as_read(sioux, sioux.counts, **options)) == 76


def test_a_prior_of_a_day_is_not_blamed_on_the_capacities(sioux):
    sioux.add_matrix("day", trips=10 * sioux.prior)
    assert sioux.refused(matrix="day").codes == ["off_scale"]


def test_counts_that_hold_an_unassigned_core(sioux):
    sioux.add_matrix("two", car=0.75 * sioux.truth, truck=0.25 * sioux.truth, km=9 * sioux.truth)
    assert sioux.refused("--core=car", matrix="two")["counts_of_other_cores"].ids == ["truck"]
    for counts, options in (
        (sioux.counts, {"core": "car,truck", "background": "truck"}),
        (sioux.counts, {"core": "car", "columns": "count:car=count"}),
        (times(sioux.counts, 0.75), {"core": "car"}),
    ):
        assert len(as_read(sioux, counts, matrix="two", **options)) == 76


def test_an_empty_class_or_zone_whose_traffic_is_counted(sioux):
    sioux.add_matrix("lacking", car=0.75 * sioux.prior, van=0 * sioux.prior)
    empty = sioux.prior.copy()
    empty[9, :] = empty[:, 9] = 0
    sioux.add_matrix("empty", trips=empty)
    ends = pd.DataFrame({"zone": [10], "production": sioux.truth[9].sum()})
    for code, ids, options, frozen in (
        ("empty_class", ["van"], {"matrix": "lacking", "core": "car,van"}, sioux.zones),
        ("empty_zone", [10], {"matrix": "empty", "trip_ends": ends}, [10]),
    ):
        with refusing(code) as found:
            inputs_of(sioux, counts=sioux.counts, **options)
        assert found[0].ids == ids and options_in(found[0]) == {"--grow-zeros", "--frozen"}
        kept = pd.DataFrame({"zone": frozen, "class": "van" if "core" in options else ""})
        for remedy in {"grow_zeros": 50}, {"frozen": kept}:
            inputs_of(sioux, counts=sioux.counts, **options, **remedy)


def test_over_a_hundredth_of_the_trips_without_a_path(sioux):
    sioux.sql("UPDATE links SET modes = 'w' WHERE b_node = 10")
    counts = sioux.counts[sioux.links["b_node"] != 10]
    problem = sioux.refused(counts=counts)["unreachable_trips"]
    assert problem.ids == [10] and options_in(problem) == {"--max-unreachable"}
    share = sioux.prior[:, 9].sum() / sioux.prior.sum()
    with refusing("unreachable_trips"):
        as_read(sioux, counts, max_unreachable=share - 0.001)
    assert as_read(sioux, counts, max_unreachable=share + 0.001)


def test_speeds_in_an_unstated_unit_calibrate_nothing(sioux):
    load = sioux.counts["count"] / sioux.links["capacity"]
    minutes = sioux.links["free_flow_time"] * (1 + 0.15 * load**4)
    metres = np.ravel(sioux.sql("SELECT distance FROM links"))
    speeds = sioux.links[["link_id"]].assign(speed=0.06 * metres / minutes / 1.609344)
    options = {"counts": sioux.counts, "travel_times": speeds}
    with refusing("times_far_from_model"):
        inputs_of(sioux, **options)
    read = inputs_of(sioux, **options, calibrate_times="tuned", columns="speed_mph=speed")
    assert read.travel_times["observed"] == pytest.approx(minutes.to_numpy()) and not read.warnings
    stated = inputs_of(sioux, **options, calibrate_times="tuned", columns="speed=speed")
    assert "times_far_from_model" in Found(stated.warnings).codes


def test_all_refusals_come_at_once_and_check_gives_the_same(sioux):
    sioux.add_matrix("two", car=sioux.prior, bus=sioux.prior / 50)
    counts = times(sioux.counts, 10 * (np.arange(76) % 4 > 0)).assign(tod=["AM", "PM"] * 38)
    counts.loc[5, "link_id"] = 999
    (report := sioux.folder / "report.html").touch()
    found = sioux.refused("--report", report, matrix="two", counts=counts)
    codes = "file_exists off_scale several_cores several_periods unknown_link zero_counts"
    assert found.codes == codes.split()
    checked = sioux.command("check", "--json", "--report", report, matrix="two", counts=counts)
    assert refused(*checked) == found == json.loads(checked[1])["errors"]


def test_turns_that_the_prior_does_not_take_tell_nothing_of_its_scale(shared_sioux):
    """Only NBT has traffic in the prior. Its equilibrium leaves some millionths on two others."""
    turns = pd.DataFrame([{"node": 8, "NBT": 3000, "SBT": 5000, "NEL": 900, "NER": 800}])
    counts = shared_sioux.counts[:5]
    read = as_read(shared_sioux, counts, turns=turns, count_factor=None, matrix="demand")
    assert list(read.values())[5:] == [3000, 5000, 900, 800]
