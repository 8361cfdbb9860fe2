"""Observed times and speeds: how they are read, judged and used."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from findings import Found, options_in, refusing
from host import host
from networks import rmse
from reading import inputs_of, table, warnings_in

import aeq_odpfe

BPR = "free_flow_time * (1 + 0.15 * (count / capacity) ** 4)"


@pytest.fixture
def town(yang):
    """Its times are minutes, at 30 km/h or so."""
    yang.sql("UPDATE links SET free_flow_time = distance / (450 + 10 * link_id)")
    return yang


def metres(case):
    return pd.Series(dict(case.sql("SELECT link_id, distance FROM links")))


def as_read(case, text, **options):
    times = inputs_of(case, counts=case.counts, travel_times=table(text), **options).travel_times
    return dict(zip(times["site"], times["observed"], strict=True))


def problems(case, text):
    return case.refused("--travel-times", case.write("times.csv", table(text)))


@pytest.mark.parametrize("per_minute", [1, 60, 1 / 60])
def test_every_unit_gives_the_time_fields_own(town, per_minute):
    town.sql("UPDATE links SET free_flow_time = free_flow_time * ?", per_minute)
    minutes = metres(town)[1] / 400
    written = {
        "time": minutes * per_minute,
        "Travel_Time": f"0:{minutes // 1:02.0f}:{minutes % 1 * 60:07.4f}",
        "minutes": minutes,
        "travel_time_seconds": 60 * minutes,
        "speed": 24,
        "mph": 24 / 1.609344,
    }
    for column, value in written.items():
        found = as_read(town, f"link_id {column} \n 1 {value}")
        assert found == {"link 1 AB": pytest.approx(minutes * per_minute, rel=1e-5)}, column


def test_probe_rows_are_filtered_and_averaged_as_times(town):
    rows = "ID time v \n 1 07:00 20 \n 1 07:15 60 \n 1 07:30 0 \n 1 12:00 90 \n 2 07:00 _"
    found = as_read(town, rows, columns="link_id=ID,speed=v", where="time=07:00..08:00")
    assert found == {"link 1 AB": pytest.approx(metres(town)[1] / 500)}


def test_a_journey_has_its_time_once_or_on_each_link(town):
    rows = (
        "journey link_id minutes \n a 2 _ \n A 9 30 \n a 12 _ \n b 1 9 \n b 5 4 \n b 5 6 \n _ 1 8"
    )
    assert as_read(town, rows) == {"a": 30, "b": 14, "link 1 AB": 8}
    by_speed = as_read(town, "journey link_id speed \n a 1 30 \n a 5 30")
    assert by_speed == {"a": pytest.approx(metres(town)[[1, 5]].sum() / 500)}


def test_a_named_column_wins_and_the_hour_is_no_time(town):
    at_30 = {"link 1 AB": pytest.approx(metres(town)[1] / 500)}
    both = f"link_id speed travel_time_seconds \n 1 {30 / 1.609344} 99"
    assert as_read(town, both, columns="speed_mph=speed") == at_30
    assert as_read(town, "link_id time speed_kph_mean \n 1 7 20 \n 1 8 60") == at_30
    hourly = "link_id time v \n 1 7 20 \n 1 8 60 \n 5 7 _ \n 5 8 _"
    assert "speed=v" in problems(town, hourly)["time_of_day"]
    assert as_read(town, hourly, columns="speed=v") == at_30


def test_kilometres_that_are_called_miles_are_refused(town):
    rows = "link_id speed_mph" + "".join(f"\n {link} 29" for link in range(1, 7))
    assert "mph" in problems(town, rows)["times_off_scale"]


def test_runs_totals_and_legs_follow_from_the_columns_or_are_asked(shared_sioux):
    """At free flow, links 6, 9 and 12 take 10 minutes, 49 and 53 take 4, and 1 and 4 take 11."""

    def runs(first, second):
        rows = zip("aaabbb", [6, 9, 12] * 2, f"{first} {second}".split(), strict=True)
        return "journey day link_id minutes" + "".join(
            f"\n Ring {' '.join(map(str, row))}" for row in rows
        )

    for days in ("13 _ _", "_ _ 15"), ("13 13 13", "15 15 15"), ("5 3 5", "6 3 6"):
        assert as_read(shared_sioux, runs(*days)) == {"Ring": 14}
    legs = "journey link_id minutes \n East 6 5 \n East 9 3 \n South 49 3 \n South 53 3"
    assert as_read(shared_sioux, legs) == {"East": 8, "South": 6}
    twice = "journey link_id minutes \n a 1 13.5 \n a 4 13.5 \n a 1 14.1 \n a 4 14.1"
    for unclear in twice, legs.replace(" 3", " 10"):
        with refusing("totals_or_legs"):
            as_read(shared_sioux, unclear)
    for meaning, time in ("journey_time", 13.8), ("leg_time", 27.6):
        right = {"a": pytest.approx(time)}
        assert as_read(shared_sioux, twice, columns=f"{meaning}=minutes") == right
        in_seconds = twice.replace("minutes", f"{meaning}_s").replace("13.5", "810")
        assert as_read(shared_sioux, in_seconds.replace("14.1", "846")) == right


def test_a_stray_reading_is_left_out_of_its_links_mean(town):
    rows = "link_id minutes \n 1 8 \n 1 999 \n 1 10 \n 1 -1"
    assert as_read(town, rows) == {"link 1 AB": 9}


@pytest.mark.parametrize(
    ("text", "code", "rows", "named"),
    [
        ("journey link_id time \n a 2 9 \n a 12 _", "bad_journey", [2], "'a'"),
        ("journey link_id time \n a 2 9 \n a 9 _ \n a 12 8", "bad_journey", [2], "'a'"),
        ("link_id time \n 1 600 \n 5 300", "times_off_scale", [], "--columns"),
        ("link_id time \n 99 5", "unknown_link", [2], "99"),
        ("link_id travel_time \n 1 4:95", "not_a_number", [2], "'4:95'"),
        ("link_id delay \n 1 5", "columns_needed", [], "link_id, travel_time"),
        ("link_id time \n 1 0", "no_observations", [], "times.csv"),
    ],
)
def test_faults_are_named(town, text, code, rows, named):
    fault = problems(town, text)[code]
    assert fault.rows == rows and named in fault


def test_speeds_need_lengths_that_mean_something(yang):
    yang.sql("UPDATE links SET free_flow_time = distance")
    assert problems(yang, "link_id speed \n 1 50").codes == ["unknown_time_unit"]


def test_coded_speeds_that_cannot_be_right_are_named(town):
    town.sql("UPDATE links SET free_flow_time = free_flow_time / 10 WHERE link_id = 9")
    town.sql("UPDATE links SET free_flow_time = free_flow_time * 10 WHERE link_id = 11")
    found = warnings_in(town, "--calibrate-times=tuned")
    slow, fast = (each for each in found if each.code == "impossible_speeds")
    assert (slow.ids, fast.ids) == ([11], [9]) and "5 km/h" in slow and "160 km/h" in fast
    assert "impossible_speeds" not in warnings_in(town).codes


def test_modelled_times_are_aequilibraes_and_judged_by_tags_test(yang):
    congested = host.results_of(yang.assignment(yang.truth)).rename(columns=str.lower)
    time = congested["congested_time_ab"]
    journeys = {"near": ([1, 5], 1.1), "far": ([2, 9, 12], 1.2), "short": ([14], 1.25)}
    rows = [
        {"journey": name, "link_id": link, "journey_time": factor * time[links].sum()}
        for name, (links, factor) in journeys.items()
        for link in links
    ]
    rows.append({"link_id": 14, "journey_time": 1.25 * time[14]})
    yang.add_matrix("truth", trips=yang.truth)
    options = {"travel_times": pd.DataFrame(rows), "gap": 1e-6}
    found = aeq_odpfe.compare(yang.folder, "prior", "truth", yang.counts, **options)
    times = found.travel_times
    assert (times["observed"] / times["after"]).tolist() == pytest.approx(
        [1.1, 1.2, 1.25, 1.25], 1e-3
    )
    assert times["within_after"].tolist() == [True, False, True, False]
    assert [fit["meets_tag"] for fit in found.summary["travel_times"]] == [False, None]
    assert "misses TAG's test" in str(found)


def real_grid(grid):
    """The grid as it really is, a tenth slower and uneven, with its flows and times."""
    factor = 1.1 * np.random.default_rng(0).lognormal(0, 0.1, len(grid.links))
    real = replace(grid, links=grid.links.eval("free_flow_time = free_flow_time * @factor"))
    flows = real.flows(grid.truth).merge(real.links.drop(columns="direction"))
    return factor, flows.assign(time=flows.eval(BPR))


def test_calibration_finds_the_real_times_and_predicts_uncounted_links_better(shared_grid):
    factor, real = real_grid(shared_grid)
    is_probed = real["link_id"] % 3 > 0
    probes = real.loc[is_probed, ["link_id", "direction", "time"]].eval("std = 0.02 * time")
    wrong = real.loc[~is_probed, ["link_id", "direction"]].assign(time=2.0, hold_out="yes")
    fifths = [real.loc[first::5, ["link_id", "direction", "count"]] for first in range(5)]

    def links(counts, **options):
        options |= {"calibrate_times": "tuned", "check": "none"}
        return aeq_odpfe.estimate(shared_grid.assignment(), counts, **options).links

    def error(found, counts):
        flows = found[["adjusted_flow_ba", "adjusted_flow_ab"]].to_numpy().ravel()
        return rmse((flows - real["count"]).drop(counts.index))

    # With any one set of counts, the probes' gain is no larger than its scatter.
    probed = [links(counts, travel_times=probes) for counts in fifths]
    without = np.mean([error(links(counts), counts) for counts in fifths])
    assert np.mean(list(map(error, probed, fifths))) < min(without, 0.25 * rmse(real["count"]))
    found = probed[0]
    miss = np.log(found["time_factor_ab"] / factor)
    was_probed = found["link_id"] % 3 > 0
    assert rmse(miss[was_probed]) < 0.5 * rmse(np.log(factor))
    assert abs(miss[~was_probed].mean()) < 0.05  # they follow the others
    assert found.equals(links(fifths[0], travel_times=pd.concat([probes, wrong])))


@pytest.mark.parametrize(("factor", "is_named"), [(1, False), (2, False), (200, True), (0.1, True)])
def test_times_that_agree_change_nothing_though_one_is_gross(shared_grid, factor, is_named):
    real = shared_grid.counts.merge(shared_grid.links.drop(columns="direction"))
    noise = np.random.default_rng(0).normal(1, 0.05, len(real))
    noise[7] *= factor
    probes = real.assign(time=noise * real.eval(BPR))
    result = aeq_odpfe.estimate(
        shared_grid.assignment(),
        shared_grid.counts[::3],
        travel_times=probes[["link_id", "direction", "time"]],
        calibrate_times="tuned",
        check="none",
    )
    assert (result.links["time_factor_ab"] == 1).all()
    assert Found(result.warnings).rows("suspect_times") == [8] * is_named
    assert np.flatnonzero(result.travel_times["suspect"]).tolist() == [7] * is_named


def test_the_decoupled_method_takes_observed_times_as_its_costs(yang):
    """At these, link 7 is too slow to be on any cheapest path."""
    times = yang.write("times.csv", table("link_id time \n 1 13 \n 5 13 \n 7 40"))
    paths = yang.folder / "paths.csv"
    flags = "--tolerance=0.01", "--gamma=0.01", "--path-flows", paths, "--overwrite", "--check=none"

    def links_used(*more):
        yang.estimate(*flags, "--travel-times", times, *more)
        return {link for path in pd.read_csv(paths)["links"] for link in path.strip("[]").split()}

    assert "7" in links_used("--costs=counts") - links_used()
    assert yang.table("new_times")["observed"].tolist() == [13, 13, 40]
    in_parts = {"links": ["1", "5", "7 (90%)", "7 (90-100%)"], "time": [13, 13, 39.9, 0.1]}
    times = yang.write("parts.csv", pd.DataFrame(in_parts))
    assert "7" not in links_used()
    assert "--travel-times" in options_in(yang.refused("--costs=observed")["option_needed"])


def test_a_journey_includes_its_turn_penalties_and_its_period(yang):
    periods = [{"name": "am", "preload": "capacity"}, {"name": "pm"}]
    (config := yang.folder / "job.yml").write_text(json.dumps({"periods": periods}))
    yang.sql(
        "INSERT INTO turn_restrictions (from_node, via_node, to_node, penalty, modes) "
        "VALUES (1, 5, 3, 0.5, 'c')"
    )
    rows = [(period, link) for period in ("am", "pm", "") for link in (1, 5)]
    times = pd.DataFrame(rows, columns=["period", "link_id"]).assign(journey="a", journey_time=30)
    flags = "--config", config, "--units=vehicles", "--travel-times", yang.write("times.csv", times)
    yang.estimate(*flags, counts=yang.counts.eval("count = 2 * count"))
    am, pm, day = yang.table("new_times")["after"]
    flows = yang.table("new_pm_links").set_index("link_id")["adjusted_flow_ab"][[1, 5]]
    assert pm == pytest.approx(0.5 + np.sum(12 * (1 + 0.15 * (flows / 250) ** 4)))
    assert am > 1.1 * pm and day == pytest.approx((am + pm) / 2)
