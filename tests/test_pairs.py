"""Every pair of features that may go together is in one of a few dozen runs, with limits that bind.

A new option has to join `FEATURES`, or be named in `EXEMPT` with the reason.
"""

import json
import random
import shutil
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from findings import options_in, warned
from networks import Case, assert_adding_up, command, rmse, zonal_prior
from reading import table
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from aeq_odpfe import InputError
from aeq_odpfe.core.options import OBSERVATIONS, OPTIONS
from aeq_odpfe.core.validation import make_settings

CLASSES = {"car": 0.85, "truck": 0.15}  # with their shares of the trips
PERIODS = {"am": 0.4, "pm": 0.6}
FEATURES = {
    "trips": {"aim": "trips"},
    "close_fit": {"aim": "counts"},
    "calibrated": {"calibrate_times": "tuned", "max_time_change": 0.04},
    "travel_times": {"travel_times": "travel_times.csv"},
    "decoupled": {"method": "decoupled", "max_paths": 50},
    "paper": {"costs": "prior", "tolerance": 0.01},
    "rounds": {"max_rounds": 4},
    "gamma": {"gamma": 0.5},
    "errors": {"count_error": 0.03},
    "prior_error": {"prior_error": 0.3},
    "prior_std": {"prior_std": "std"},
    "periods": {
        "periods": [
            {"name": name, "matrix": f"model_{name}", "capacity_field": f"cap_{name}"}
            for name in PERIODS
        ]
    },
    "classes": {"classes": [{"name": "car"}, {"name": "truck", "pce": 2}]},
    "background": {"background": "truck"},
    "toll": {"fixed_cost": "charge", "fixed_cost_multiplier": 2, "vot": 4},
    "cost": {"cost_field": "cost"},
    "preload": {"preload": "buses", "units": "vehicles"},
    "pce": {"units": "pce"},
    "scenario": {"scenario": "other"},
    "link_totals": {"link_totals": "link_totals.csv"},
    "turns": {"turns": "turns.csv"},
    "plates": {"plate_matches": "plate_matches.csv"},
    "sample": {"expand": "sector_totals", "sector_totals": "phones.csv", "sectors": "sectors.csv"},
    "trip_ends": {"trip_ends": "trip_ends.csv"},
    "sector_totals": {"sector_totals": "sector_totals.csv", "sectors": "sectors.csv"},
    "trip_lengths": {"trip_lengths": "trip_lengths.csv"},
    "land_use": {"zone_data": "zone_data.csv", "matrix": None},
    "rescaled": {"rescale_prior": True},
    "hold_out": {"hold_out": 0.2},
    "max_change": {"max_change": 0.08},
    "target_rmse": {"target_rmse": 12},
    "max_end_change": {"max_end_change": 0.12},
    "max_total_change": {"max_total_change": 0.05},
    "max_length_change": {"max_length_change": 0.002},
    "max_factor": {"max_factor": 1.3},
    "frozen": {"frozen": "frozen.csv"},
    "lower": {"lower": "least"},
    "upper": {"upper": "most"},
    "grow_zeros": {"grow_zeros": 20},
    "check": {"check": "both", "gap": 0.003, "max_iterations": 200},
    "report": {"report": "report.html", "group_by": "link_type", "period_hours": 1},
    "layers": {"layers": "layers.gpkg"},
    "workbook": {"workbook": "tables.xlsx"},
    "reading": {"reading": "reading.csv"},
    "path_flows": {"path_flows": "paths.csv"},
    "junctions": {"junctions": "3,10,16"},
    "uncertainty": {"uncertainty": True},
    "max_rmse": {"max_rmse": 10},
}
TWO_VALUES_OF_AN_OPTION = {"sample", "sector_totals"}, {"trips", "close_fit"}
AROUND_THE_PRIOR = {"land_use", "lower"}, {"land_use", "upper"}  # which land use does not have
NEEDS = {"background": "classes"}
IN_EVERY_RUN = {
    "project": "project",
    "matrix": "model",
    "counts": "counts.csv",
    "name": "new",
    "through_centroids": True,
    "distance_field": "free_flow_time",
    "check": "none",
}
EXEMPT = {
    "They end with the reading of a file.": "lookup core matrix_where nan_as_zero columns values "
    "where dates repeats count_factor zero_is_missing zero_is_count crs station_field "
    "search_radius decimal encoding",
    "They end in the links' costs.": "mode time_field capacity_field vdf alpha beta tau length pce",
    "They leave the result as it is.": "overwrite threads max_memory max_unreachable",
    "Half of the runs are repeated as an update.": "update",
    "The paper's solvers take no limits, and are held against its tables.": "solver",
}
MOST_IN_A_RUN = 9  # with more, the limits would hide each other
SLACK = 1e-8
OF_ONE_YEAR = "project", "scenario", "travel_times", "expand", "max_time_change"


def values_of(features):
    return IN_EVERY_RUN | {key: value for name in features for key, value in FEATURES[name].items()}


def may_go_together(features):
    if any(of_one <= set(features) for of_one in (*TWO_VALUES_OF_AN_OPTION, *AROUND_THE_PRIOR)):
        return False
    try:
        make_settings(values_of(features))
    except InputError:
        return False
    return not {"calibrated", "cost"} <= set(features)  # refused once the fields are read


def covering_runs():
    """Each run starts from a pair that none has had, and adds what brings most such pairs."""
    rng = random.Random(0)
    missing = {pair for pair in combinations(sorted(FEATURES), 2) if may_go_together(pair)}
    while missing:
        run = set(rng.choice(sorted(missing)))
        while len(run) < MOST_IN_A_RUN:
            others = rng.sample(sorted(FEATURES.keys() - run), len(FEATURES) - len(run))
            gains = {
                one: sum(tuple(sorted((one, each))) in missing for each in run) for one in others
            }
            best = (one for one in sorted(others, key=gains.get, reverse=True) if gains[one])
            if not (chosen := next((one for one in best if may_go_together({*run, one})), None)):
                break
            run.add(chosen)
        run |= {NEEDS[name] for name in run & NEEDS.keys()}
        missing -= set(combinations(sorted(run), 2))
        yield sorted(run)


def test_no_option_is_left_out():
    assert sorted({*values_of(FEATURES), *" ".join(EXEMPT.values()).split()}) == sorted(OPTIONS)


@dataclass
class Study:
    """A project whose matrices and tables suit the features."""

    case: Case
    values: dict
    priors: dict  # by the period's suffix and the class

    @classmethod
    def of(cls, original, folder, features):
        values = values_of(features)
        case = original.at(shutil.copytree(original.folder, folder / "project"))
        periods = {f"_{name}": s for name, s in PERIODS.items()} if "periods" in values else {"": 1}
        classes = CLASSES if "classes" in values else {"trips": 1}
        fields = {"charge": "Sqrt(link_id * 7 % 79 + 0.37) / 4", "buses": "300 * (link_id % 2)"}
        fields["cost"] = "free_flow_time * (0.9 + Sqrt(link_id) / 30)"
        fields |= {f"cap_{name}": f"{share} * capacity_ab" for name, share in PERIODS.items()}
        for field, formula in fields.items():
            case.sql(f"ALTER TABLE links ADD COLUMN {field} NUMERIC")
            case.sql(f"UPDATE links SET {field} = {formula}")
        if "scenario" in values:
            case = case.at(shutil.copytree(case.folder, case.folder / "scenarios" / "other"))

        rng = np.random.default_rng(len(features))
        priors = {}
        for suffix, of_period in periods.items():
            cores = {
                core: of_period * s * zonal_prior(case.truth, rng) for core, s in classes.items()
            }
            for prior in cores.values():
                prior[2, 5:9] = 0
                prior[0, 0] = 50
            for name, factor in {"model": 1, "least": 0.95, "most": 1.2, "std": 0.3}.items():
                more = 20 * (name in ("most", "std"))
                case.add_matrix(
                    name + suffix, **{core: factor * m + more for core, m in cores.items()}
                )
            priors |= {(suffix, core): prior for core, prior in cores.items()}
        for name, frame in tables_of(case, values).items():
            frame.to_csv(folder / f"{name}.csv", index=False)
        (folder / "job.yml").write_text(json.dumps(values))
        return cls(case, values, priors)

    def rescale(self, factors):
        """Limits refer to the prior as it was scaled."""
        assert bool(factors) == ("rescale_prior" in self.values)
        keys = [key for key in self.priors if key[1] != self.values.get("background")]
        for key, factor in zip(keys, factors.values(), strict=True) if factors else ():
            self.priors[key] = factor * self.priors[key]

    def saved(self, name):
        return {key: self.case.matrix(name + key[0], key[1]) for key in self.priors}

    @cached_property
    def length(self):
        """Along the cheapest route at free flow."""
        cost = self.values.get("cost_field", "free_flow_time")
        cost += " + charge / 2" * ("fixed_cost" in self.values)
        rows = self.case.sql(f"SELECT a_node - 1, b_node - 1, {cost}, free_flow_time FROM links")
        tail, head, cost, time = map(np.array, zip(*rows, strict=True))
        least, with_time = (dijkstra(csr_array((cost + x * time, (tail, head)))) for x in (0, 1e-6))
        return np.round((with_time - least) / 1e-6)


def tables_of(case, values):
    """Counts that miss by much show the routes to be wrong, so that the aims differ and the times
    have to move. That goes for each aim that is named, and for half of the other runs."""
    is_wrong = values.keys() & {"calibrate_times", "aim"} or len(values) % 2
    noise = np.random.default_rng(0).normal(1, 0.2 if is_wrong else 0.04, 38)
    counts = case.counts[::2]
    counts = counts.assign(count=counts["count"] * noise)
    if "periods" in values:
        peak = counts[::4].assign(count=PERIODS["am"] * counts["count"], period="am")
        counts = pd.concat([counts, peak])
    river = case.counts.query("link_id in (21, 22, 55)")
    north = case.truth[:12, 12:].sum()
    return {
        "counts": counts,
        "travel_times": case.links[::3].eval("time = 1.2 * free_flow_time * (1 + link_id % 4)"),
        "link_totals": river.assign(name="river", count=river["count"].sum()),
        "turns": table("from_link to_link count \n 2 6 3600 \n 25 28 5200"),
        "trip_ends": pd.DataFrame(
            {"zone": [10, 17], "production": case.truth[[9, 16]].sum(axis=1)}
        ),
        "plate_matches": table("from_link to_link count \n 2 36 700 \n 25 67 1500 \n 6 1 0"),
        "phones": pd.DataFrame(case.truth // 70, case.zones, case.zones).reset_index(),
        "sectors": pd.DataFrame({"zone": case.zones, "sector": ["N"] * 12 + ["S"] * 12}),
        "sector_totals": table(f"from_sector to_sector count bound \n N S {north} lower"),
        "trip_lengths": table("from_length to_length share std \n 0 8 0.45 0.01"),
        "zone_data": pd.DataFrame({"zone": case.zones, "people": case.truth.sum(axis=1) // 3}),
        "frozen": table("zone origin destination \n 1 _ _ \n _ 10 16"),
    }


def between_zones(matrix):
    return matrix * (1 - np.eye(len(matrix)))


def broken_limits(study, new, limits):
    """By the manual's definition of each."""

    def change(measure, key):
        return np.max(np.abs(measure(new[key]) / measure(study.priors[key]) - 1))

    def mean_length(matrix):
        return np.average(study.length, weights=between_zones(matrix))

    def of_ends(matrix):
        return np.r_[matrix.sum(axis=0), matrix.sum(axis=1)]

    least, most = study.saved("least"), study.saved("most")
    for key, prior in study.priors.items():
        size = np.where(prior, prior, limits.get("grow_zeros", 0))
        factor = limits.get("max_factor", np.inf)
        is_kept = np.array_equal(new[key][0], prior[0]) and np.array_equal(
            new[key].T[0], prior.T[0]
        )
        holds = {
            "max_end_change": change(of_ends, key) <= limits.get("max_end_change", 0) + SLACK,
            "max_total_change": change(np.sum, key) <= limits.get("max_total_change", 0) + SLACK,
            "max_length_change": change(mean_length, key)
            <= limits.get("max_length_change", 0) + SLACK,
            "max_factor": np.all(
                (prior <= factor * new[key] + SLACK) & (new[key] <= factor * size + SLACK)
            )
            if "max_factor" in limits
            else True,
            "lower": np.all(new[key] >= least[key] - SLACK),
            "upper": np.all(new[key] <= most[key] + SLACK),
            "frozen": is_kept and new[key][9, 15] == prior[9, 15],
            "background": key[1] != "truck" or np.array_equal(new[key], prior),
            "max_change": moved(study, new) <= limits.get("max_change", 0),
        }
        yield from (limit for limit, is_held in holds.items() if limit in limits and not is_held)


def moved(study, new):
    keys = [key for key in new if key[1] != study.values.get("background")]
    change = sum(np.abs(new[key] - study.priors[key]).sum() for key in keys)
    return change / sum(between_zones(study.priors[key]).sum() for key in keys)


def estimated(config, *flags):
    status, out, err = command("estimate", "--config", config, "--json", "--quiet", *flags)
    assert status in (0, 3), err
    return status, json.loads(out)


def test_every_limit_binds(shared_sioux, tmp_path):
    study = Study.of(shared_sioux, tmp_path, ["classes"])
    _, summary = estimated(tmp_path / "job.yml")
    limits = values_of(FEATURES)
    controls = {key for key in OPTIONS if OPTIONS[key].group == "Controls"}
    broken = set(broken_limits(study, study.saved("new"), limits))
    others = {"target_rmse", "grow_zeros", "nan_as_zero", "max_time_change"}
    assert controls - broken == others | {"max_unreachable"}
    fit = summary["fit"]["fitted"]
    assert fit["percent_rmse_after"] < limits["target_rmse"] < fit["percent_rmse_before"]


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("features", list(covering_runs()), ids="+".join)
def test_what_must_always_hold(shared_sioux, tmp_path, features):
    study = Study.of(shared_sioux, tmp_path, features)
    values = study.values
    inputs = {file: file.read_bytes() for file in tmp_path.rglob("*.omx")}
    status, summary = estimated(tmp_path / "job.yml")
    study.rescale(summary["prior_factors"])
    if "zone_data" in values:
        study.priors = study.saved("new_prior")
    assert all(file.read_bytes() == content for file, content in inputs.items())

    new = study.saved("new")
    assert not list(broken_limits(study, new, values))
    for key, prior in study.priors.items():
        assert (new[key] >= 0).all() and np.array_equal(new[key].diagonal(), prior.diagonal())
        assert "grow_zeros" in values or not new[key][prior == 0].any()

    if "calibrate_times" in values:
        factor = np.ravel(study.case.sql("SELECT 1.0 * tuned_ab / free_flow_time FROM links"))
        assert np.abs(np.log(factor)).max() <= np.log(1.04) + SLACK
        assert factor == pytest.approx(study.case.table("new_links")["time_factor_ab"])

    fitted = summary_is_what_was_saved(study, summary, new)
    is_met = fitted <= values.get("target_rmse", np.inf)
    assert summary["limits_met"] in ((True, None) if is_met else (False,))
    assert is_met or any(
        each.code == "limit_not_met" and "--target-rmse" in options_in(each)
        for each in warned(summary)
    )
    judged = summary["fit"].get("held_out", summary["fit"]["fitted"])["percent_rmse_after"]
    falls_short = not is_met or "not_converged" in warned(summary).codes
    assert (status == 3) == (falls_short or judged > values.get("max_rmse", np.inf))

    outputs = values.keys() & {"report", "workbook", "layers", "reading", "path_flows"}
    assert all(Path(tmp_path, values[key]).stat().st_size > 1000 for key in outputs)
    if outputs & {"report", "workbook"}:
        the_contributions_add_up_to_the_saved_change(study, new)
    if "path_flows" in values:
        travelling = sum(between_zones(matrix).sum() for matrix in new.values())
        assert pd.read_csv(tmp_path / "paths.csv")["flow"].sum() == pytest.approx(travelling)

    if "junctions" in values:
        links = study.case.table("new_links")
        for flow in {"prior_flow", "adjusted_flow", "expected_flow"} & {
            *study.case.table("new_turns")
        }:
            assert_adding_up(study.case.table("new_turns"), links, study.case.links, flow)

    scenario = ["--scenario=other"] * ("scenario" in values)
    without_growth_a_forecast_gives_today_back(study, tmp_path / "project", scenario)
    status, out, err = command("settings", tmp_path / "project", "new", *scenario)
    assert (status, err) == (0, "")
    without_outputs = dict.fromkeys([*outputs, "uncertainty"])
    (again := tmp_path / "again.yml").write_text(json.dumps(yaml.safe_load(out) | without_outputs))
    own_field = ["--calibrate-times=again"] * ("calibrate_times" in values)
    if len("".join(features)) % 2:  # an update with the same counts changes nothing either
        tables = {key: values[key] for key in values.keys() & {*OBSERVATIONS, *OF_ONE_YEAR}}
        again.write_text(json.dumps(tables | {"update": "new"}))
    estimated(again, "--name=again", *own_field)
    assert all(np.array_equal(matrix, new[key]) for key, matrix in study.saved("again").items())


def the_contributions_add_up_to_the_saved_change(study, new):
    parts = study.case.table("new_contributions").query("subject == 'production'")
    for (core, zone), trips in parts.groupby(["class", "origin"])["trips"].sum().items():
        change = sum(new[key] - study.priors[key] for key in new if key[1] == core)
        assert trips == pytest.approx(change[int(zone) - 1].sum())
    assert len(parts)


def summary_is_what_was_saved(study, summary, new):
    """Returns the %RMSE of the fitted link counts."""
    trips = summary["trips"]
    assert trips["before"] == pytest.approx(sum(study.priors.values()).sum())
    assert trips["after"] == pytest.approx(sum(new.values()).sum())
    assert trips["moved"] == pytest.approx(moved(study, new))

    counts = study.case.table("new_counts").query("kind == 'link'")
    daily = counts[counts["period"] == ""] if "period" in counts else counts
    assert len(daily) == 38 and daily["held_out"].any() == ("hold_out" in study.values)
    for is_held_out, rows in daily.groupby("held_out"):
        fit = summary["fit"]["held_out" if is_held_out else "fitted"]
        for stage in "before", "after":
            assert fit[f"rmse_{stage}"] == pytest.approx(rmse(rows[stage] - rows["count"]))
    if study.values.get("units") != "pce":
        flows = study.case.table("new_links").set_index("link_id")["adjusted_flow_ab"]
        assert flows[daily["link_id"]].tolist() == pytest.approx(daily["after"].tolist())
    return summary["fit"]["fitted"]["percent_rmse_after"]


def without_growth_a_forecast_gives_today_back(study, project, scenario):
    prior = "new_prior" if "zone_data" in study.values else "model"
    flags = "--estimate=new", f"--forecast={prior}", "--name=later", "--json", "--quiet", *scenario
    status, out, err = command("forecast", project, *flags)
    assert status == 0, err
    assert not warned(out)
    carried = study.saved("later")
    assert all(np.array_equal(matrix, carried[key]) for key, matrix in study.saved("new").items())
    later, base = study.case.table("later_links"), study.case.table("new_links")
    assert later["volume_ab"].tolist() == later["today_ab"].tolist()
    if "expected_flow_ab" in base and "hold_out" not in study.values:
        assert later["volume_ab"].tolist() == pytest.approx(base["expected_flow_ab"], abs=0.01)
    assert later["count_ab"].equals(base["count_ab"])
