"""Several periods, estimated together. Their true flows are from AequilibraE's assignment."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml
from findings import options_in, refused, refusing
from networks import Users, command, rmse
from pyogrio import read_dataframe
from reading import table

import aeq_odpfe
from aeq_odpfe.core.validation import make_settings
from aeq_odpfe.estimator.weights import OF_EACH_PERIOD, Timing
from aeq_odpfe.read.inputs import inputs_of_job
from aeq_odpfe.routes.cost_identical_paths import cost_identical_routes
from aeq_odpfe.routes.equilibrium import equilibrate
from aeq_odpfe.routes.jacobian import PeriodJacobian

HOURS = {"am": 2, "pm": 3, "rest": 19}
CAPACITY = {"am": 1.2, "pm": 1.5, "rest": 8}
LEVEL = {"am": 0.8, "pm": 1.15, "rest": 1.0}
PERIODS = [
    {"name": name, "matrix": f"prior_{name}", "capacity_field": f"cap_{name}", "period_hours": h}
    for name, h in HOURS.items()
]


@pytest.fixture(scope="module")
def original(shared_grid, tmp_path_factory):
    case = shared_grid.at(shutil.copytree(shared_grid.folder, tmp_path_factory.mktemp("p") / "p"))
    rng = np.random.default_rng(4)
    truth = {"am": case.truth, "pm": 1.2 * case.truth.T, "rest": 2 * (case.truth + case.truth.T)}
    shared = rng.lognormal(0, 0.2, (12, 1)) * rng.lognormal(0, 0.2, (12, 12))
    prior = {}
    cases = {}
    for name in HOURS:
        prior[name] = LEVEL[name] * truth[name] * shared * rng.lognormal(0, 0.08, (12, 12))
        case.add_matrix(f"prior_{name}", trips=prior[name])
        case.sql(f"ALTER TABLE links ADD COLUMN cap_{name} NUMERIC")
        case.sql(f"UPDATE links SET cap_{name} = ? * capacity_ab", CAPACITY[name])
        links = case.links.assign(capacity=CAPACITY[name] * case.links["capacity"])
        cases[name] = replace(case, links=links, prior=prior[name])
    flows = {name: cases[name].flows(truth[name], gap=1e-4) for name in HOURS}
    daily = flows["am"].assign(count=sum(each["count"] for each in flows.values()))
    daily = daily[daily["count"] > 500].sample(100, random_state=0)
    peaks = [flows[name].loc[daily.index[:10]].assign(period=name) for name in ("am", "pm")]
    counts = pd.concat([daily, *peaks])
    return SimpleNamespace(
        case=case, cases=cases, truth=truth, prior=prior, flows=flows, daily=daily, counts=counts
    )


@pytest.fixture
def day(original, tmp_path):
    case = original.case.at(shutil.copytree(original.case.folder, tmp_path / "project"))
    return SimpleNamespace(**vars(original) | {"case": case})


def settings_of(day, counts, periods=PERIODS, **options):
    file = day.case.write("counts.csv", counts) if counts is not None else None
    values = {"project": str(day.case.folder), "counts": file and str(file), "periods": periods}
    return values | {"through_centroids": True, "check": "none", "name": "new"} | options


def run(day, counts, verb="estimate", *flags, status=0, **options):
    config = day.case.folder.parent / "periods.yml"
    config.write_text(yaml.safe_dump(settings_of(day, counts, **options)))
    ended, out, err = command(verb, "--config", config, "--json", "--quiet", *flags)
    assert ended == status, err
    return refused(ended, out, err) if status else json.loads(out)


def saved(day, name="new"):
    return {period: day.case.matrix(f"{name}_{period}") for period in HOURS}


@pytest.mark.parametrize("aim", ["counts", "balanced"])
def test_a_few_peak_counts_correct_a_periods_level_everywhere(day, aim):
    summary = run(day, day.counts, aim=aim)
    for name, matrix in saved(day).items():
        assert matrix.sum() == pytest.approx(day.truth[name].sum(), rel=0.04)
        true = day.flows[name]["count"]
        before, after = (day.cases[name].flows(m, gap=1e-3) for m in (day.prior[name], matrix))
        assert rmse(after["count"] - true) < 0.6 * rmse(before["count"] - true)
        assert summary["periods"][name]["trips"]["after"] == pytest.approx(matrix.sum())
    assert summary["trips"]["after"] == pytest.approx(sum(saved(day).values()).sum())
    assert (summary["fit"]["fitted"]["counts"], summary["period_hours"]) == (100, 24)
    assert summary["fit"]["fitted"]["percent_geh_below_5_after"] is None
    assert summary["periods"]["am"]["fit"]["fitted"]["percent_geh_below_5_after"] >= 80


def test_daily_counts_alone_keep_each_pairs_profile(day):
    summary = run(day, day.daily)
    new, prior = saved(day), day.prior
    factor = sum(new.values()) / sum(prior.values()).clip(1e-9)
    retimed = sum(abs(new[name] - factor * prior[name]).sum() for name in HOURS) / 2
    assert retimed < 0.1 * summary["trips"]["moved"] * sum(new.values()).sum()
    fit = summary["fit"]["fitted"]
    assert fit["rmse_after"] < 0.4 * fit["rmse_before"]


def test_one_period_gives_the_matrix_of_a_plain_run(day):
    counts = day.flows["am"].iloc[::3]
    run(day, counts.assign(period=["am", None] * 60), periods=PERIODS[:1])
    day.case.estimate(
        "--capacity-field=cap_am", "--check=none", name="plain", counts=counts, matrix="prior_am"
    )
    assert np.array_equal(day.case.matrix("new_am"), day.case.matrix("plain"))


def test_every_kind_of_observation_is_of_its_periods(day):
    write = day.case.write
    link = day.daily.iloc[0]
    zone = day.case.zones[0]
    counts = pd.DataFrame([link] * 3).assign(period=["AM", "am + pm", "daily"])
    ends = table(f"zone production period \n {zone} 9 pm \n {zone} 9 _")
    lengths = table("from_length to_length count period \n 0 _ 5 rest")
    options = {
        "count_factor": 1,
        "trip_ends": {"file": write("e.csv", ends), "factor": 1},
        "link_totals": write("t.csv", counts.assign(name="cordon").iloc[:2]),
        "trip_lengths": {"file": write("l.csv", lengths), "factor": 1},
        "turns": write("u.csv", table("from_node via_node to_node count period \n 44 45 46 9 am")),
    }
    inputs = inputs_of_job(make_settings(settings_of(day, counts, **options)))
    comparison = aeq_odpfe.compare(
        day.case.folder, "prior", "prior", counts, periods=PERIODS, through_centroids=True,
        check="none", **options,
    )  # fmt: skip
    assert len(inputs.observations) == len(comparison.counts) == 9
    before = comparison.counts.groupby(["kind", "period"])["before"].first()
    on_link = {}
    for name, case in day.cases.items():
        on_link[name] = case.flows(day.prior[name], gap=1e-4)["count"][link.name]
    expected = {
        ("link", "am"): on_link["am"],
        ("link", "am+pm"): on_link["am"] + on_link["pm"],
        ("link", ""): sum(on_link.values()),
        ("link total", "am+pm"): on_link["am"] + on_link["pm"],
        ("production", "pm"): day.prior["pm"][0].sum(),
        ("production", ""): sum(day.prior.values())[0].sum(),
        ("trip length", "rest"): day.prior["rest"].sum(),
    }
    assert {key: before[key] for key in expected} == pytest.approx(expected, rel=0.02)
    assert ("turn", "am") in before.index


def test_a_column_for_each_period(day):
    wide = day.daily.iloc[:1].assign(count=900, morning=100, evening=200)
    columns = "count:am=morning,count:pm=evening,count:am+pm+rest=count"
    read = inputs_of_job(
        make_settings(settings_of(day, wide, columns=columns, count_factor=1))
    ).observations
    assert dict(zip(read["period"], read["count"], strict=True)) == {"am": 100, "pm": 200, "": 900}


def test_j_and_the_covariance_of_a_pairs_periods(day, monkeypatch):
    monkeypatch.setattr(
        "aeq_odpfe.routes.cost_identical_paths.TOLERANCE", 1e-6
    )  # no new route opens
    inputs = inputs_of_job(make_settings(settings_of(day, day.counts.iloc[85:])))
    model, cells, observed = inputs.model, inputs.cells, inputs.observations
    state = equilibrate(model, cells, cells.prior, gap=1e-12)
    routes = cost_identical_routes(cells, state)
    j = PeriodJacobian(model, cells, observed, state, routes, 1e7, of_each_period=1.0)
    change = 1e-4 * cells.prior * np.random.default_rng(0).random(len(cells))
    moved = equilibrate(model, cells, cells.prior + change, state, gap=1e-12).load - state.load
    actual = sum(rows @ flows for rows, flows in zip(observed.on_arcs, moved, strict=True))
    assert rmse(j.times(change) - actual) < 0.05 * rmse(actual)
    assert rmse(j.times(change) - actual) < 0.5 * rmse(j.without_rerouting(change) - actual)

    every = np.arange(len(observed))
    dense = np.array([j.transposed_times(row) for row in np.eye(len(observed))])
    assert j.gram(cells.prior, every) == pytest.approx(dense * cells.prior @ dense.T)
    by_origin = dense * change @ np.eye(12)[cells.origin]
    assert j.times_groups(change, cells.origin, 12, every) == pytest.approx(by_origin)

    timing = Timing(cells, cells.prior, is_stated=False)
    pair = np.flatnonzero(cells.day.pair == 0)
    share = cells.prior[pair] / cells.prior[pair].sum()
    unit = np.eye(len(cells))[pair]
    covariance = [timing.spread(cells.prior * timing.pooled(row))[pair] for row in unit]
    shared = np.outer(share, share)
    wanted = cells.prior[pair].sum() * (shared + OF_EACH_PERIOD * (np.diag(share) - shared))
    assert np.array(covariance) == pytest.approx(wanted)


def test_limits_hold_out_and_suspects(day):
    counts = day.counts.reset_index(drop=True)
    counts.loc[40, "count"] *= 3
    frozen = day.case.write("frozen.csv", table(f"zone period \n {day.case.zones[0]} am"))
    summary = run(day, counts, hold_out=0.3, max_factor=1.25, frozen=str(frozen))
    new = saved(day)
    for name, prior in day.prior.items():
        assert (new[name] <= 1.25 * prior).all() and (new[name] >= prior / 1.25).all()
    assert np.array_equal(new["am"][0], day.prior["am"][0])
    assert not np.allclose(new["pm"][0], day.prior["pm"][0])
    rows = day.case.table("new_counts")
    assert (rows.groupby("station")["held_out"].nunique() == 1).all()
    assert rows.query("period == 'am'")["held_out"].nunique() == 2
    assert summary["converged"] and (rows["suspect"][40] or rows["held_out"][40])

    limited = run(day, day.counts, max_change=0.05, max_end_change=0.1, overwrite=True)
    for name, matrix in saved(day).items():
        assert abs(matrix.sum(axis=1) / day.prior[name].sum(axis=1) - 1).max() <= 0.1 + 1e-9
    moved = sum(abs(saved(day)[name] - day.prior[name]).sum() for name in HOURS)
    assert 0.045 < moved / sum(day.prior.values()).sum() <= 0.05 and limited["limits_met"]


def test_what_is_saved_and_drawn(day, tmp_path):
    files = {"report": str(tmp_path / "r.html"), "layers": str(tmp_path / "l.gpkg")}
    first = run(day, day.counts, check="both", gap=1e-3, **files)
    links = {name: day.case.table(f"new_{name}_links") for name in HOURS}
    total = sum(each["adjusted_flow_ab"] for each in links.values())
    assert day.case.table("new_links")["adjusted_flow_ab"].to_numpy() == pytest.approx(total)
    assert (links["am"]["count_ab"].count() + links["am"]["count_ba"].count()) == 10
    for name, matrix in saved(day).items():
        std = day.case.matrix(f"new_{name}_std")
        is_covered = abs(matrix - day.truth[name]) <= 1.645 * std
        assert 0.75 < is_covered[day.truth[name] > 0].mean() < 0.995
        assert 0 < links[name]["std_ab"].sum() < day.case.table("new_links")["std_ab"].sum()
    layer = read_dataframe(files["layers"], layer="links")
    assert layer["am_geh_ab"].notna().any() and layer["geh_ab"].isna().all()
    assert "rest_adjusted_flow_tot" in layer and "rest_geh_ab" not in layer
    assert "The day and its periods" in (tmp_path / "r.html").read_text()

    assert first["assignment"]["before"]["reused_from"] is None
    config = tmp_path / "again.yml"
    status, out, err = command("settings", day.case.folder, "new")
    assert (status, err) == (0, "")
    config.write_text(yaml.safe_dump(yaml.safe_load(out) | {"report": None, "layers": None}))
    again = json.loads(command("estimate", "--config", config, "--name=again", "--json")[1])
    assert again["periods"]["pm"]["assignment"]["before"]["reused_from"] == "the estimate 'new_pm'"
    assert np.array_equal(saved(day, "again")["rest"], saved(day)["rest"])

    run(day, day.daily, periods=PERIODS[1:], overwrite=True)
    names = [name for name in day.case.matrix_files() if name.startswith("new")]
    assert sorted(names) == ["new_pm", "new_rest"]
    assert not list((day.case.folder / "matrices").glob("new_am*"))


def test_all_periods_are_saved_or_none(day, monkeypatch):
    written = []

    def fails_at_last(file):
        written.append(file)
        if len(written) == 3:
            raise OSError("No space left on device")

    monkeypatch.setattr("aeq_odpfe.project.save.flush", fails_at_last)
    assert "No space left" in run(day, day.daily, status=2, max_rounds=1)["not_written"]
    assert "new_am" not in day.case.matrix_files() and not day.case.records()
    assert not list((day.case.folder / "matrices").glob("new*"))


def test_from_python_with_classes_of_each_periods_own(day):
    def assignment(name, **shares):
        case = day.cases[name]
        classes = [Users(users, {users: share * case.prior}) for users, share in shares.items()]
        return case.assignment(classes=classes, gap=1e-3)

    periods = {"am": assignment("am", car=1), "pm": assignment("pm", truck=0.1, car=0.9)}
    counts = day.flows["am"].assign(count=day.flows["am"]["count"] + day.flows["pm"]["count"])
    result = aeq_odpfe.estimate(periods, counts.iloc[::4], period_hours={"am": 2, "pm": 3})
    am, pm = (result.periods[name].matrices for name in periods)
    assert (list(am), list(pm)) == (["car"], ["truck", "car"])
    assert result.matrices["car"] == pytest.approx(am["car"] + pm["car"])
    fit = result.summary["fit"]["fitted"]
    assert fit["rmse_after"] < 0.5 * fit["rmse_before"] and "Period pm: Trips" in str(result)
    paths = result.path_flows.groupby(["period", "class"])["flow"].sum()
    assert paths["pm", "truck"] == pytest.approx(pm["truck"].sum())

    fewer = replace(day.cases["pm"], zones=day.case.zones[1:]).assignment(day.prior["pm"][1:, 1:])
    with refusing("zones_differ") as found:
        aeq_odpfe.estimate(periods | {"pm": fewer}, counts)
    assert "'am'" in found[0] and "'pm'" in found[0]


def test_mistakes(day):
    def problem(code, counts=day.daily, **options):
        return run(day, counts, status=2, **options)[code]

    unknown = problem("unknown_period", day.daily.iloc[:1].assign(period="am+pn"))
    assert unknown.rows == [2] and "counts.csv" in unknown and "'pn'" in unknown
    day.case.add_matrix("fewer", zones=day.case.zones[1:], trips=day.prior["pm"][1:, 1:])
    periods = [PERIODS[0], PERIODS[1] | {"matrix": "fewer"}]
    assert "'fewer'" in problem("zones_differ", periods=periods)
    assert problem("period_names", periods=[PERIODS[0], PERIODS[1] | {"name": "AM"}])
    assert "'std'" in problem("bad_value", periods=[PERIODS[0] | {"name": "std"}])
    assert options_in(problem("clashing_options", method="decoupled")) == {"--method"}
    assert problem("replaces_input", name="prior", overwrite=True)
