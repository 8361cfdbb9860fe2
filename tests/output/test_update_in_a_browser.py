"""A run from land use and its next year's update, as the console, report and workbook tell them."""

import pandas as pd
import pytest
from browsing import exported, rows_of
from land_use import gravity_city
from networks import command

import aeq_odpfe


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The traffic grows by a tenth. Half of the streets are counted again, and half are not."""
    case, zones = gravity_city()
    case = case.built(tmp_path_factory.mktemp("years") / "project")
    counts = case.counts.assign(station="S" + case.counts["link_id"].astype(str))
    sectors = zones[["zone"]].assign(sector=zones["zone"] % 2)
    flags = "--zone-data", case.write("zones.csv", zones), "--sectors", case.write("s.csv", sectors)
    flags += "--counts", case.write("old.csv", counts), "--name=first", "--check=none"
    assert command("estimate", case.folder, *flags)[0] == 0
    newer = counts.query("link_id % 2 == 0").assign(count=lambda rows: 1.1 * rows["count"])
    flags = "--update=first", "--counts", case.write("new.csv", newer), "--name=next"
    flags += "--report", case.folder / "r.html", "--workbook", case.folder / "w.xlsx"
    status, console, err = command("estimate", case.folder, *flags)
    assert status == 0, err
    return case, console, counts, newer


@pytest.fixture(scope="module")
def page(opened, study):
    return opened(study[0].folder / "r.html", width=800)


def test_an_update_tells_what_changed_since_its_parent(study, page):
    case, console, counts, newer = study
    then, now = case.matrix("first"), case.matrix("next")
    older = case.table("next_counts").query("age == 1")
    growth = older["count"].sum() / counts.drop(newer.index)["count"].sum() - 1
    first_line = page.inner_text(".lead dd")
    assert f"from {then.sum():,.0f} to {now.sum():,.0f}" in first_line
    assert f"Since 'first': trips {then.sum():,.0f} -> {now.sum():,.0f}" in console
    assert all(f"{growth:+.1%}" in text for text in (first_line, console))
    assert [row[:4] for row in rows_of(page, "#ages")] == [
        ["fitted", str(age), str(rows["station"].nunique()), str(len(rows))]
        for age, rows in enumerate([newer, older])
    ]
    assert exported(page, "#counts")["Age, years"].sum() == len(older)

    shown = exported(page, "#since-parent").set_index("Link").sort_index()
    for label, name in ("Last estimate", "first"), ("This estimate", "next"):
        flows = case.table(f"{name}_links").set_index("link_id")["expected_flow_tot"]
        assert shown[label].tolist() == pytest.approx(flows[shown.index].tolist(), abs=0.51)


def test_the_demand_model_is_the_saved_one(study, page):
    case, console, *_ = study
    assert "gravity model on households, jobs" in console
    assert "gravity model on households, jobs" in page.inner_text("header")
    assert "prior" not in page.inner_text(".lead")
    saved = case.table("next_parameters").fillna({"of": ""}).set_index(["parameter", "of"])
    rate = saved.loc["trip rate", "jobs"]
    interval = f"{rate.low:.2f} to {rate.high:.2f}"
    assert f"Trip rate, jobs: {rate.estimate:.2f} (90% interval {interval})" in console
    figures = [f"{rate[name]:.2f}" for name in ("prior", "estimate", "std")]
    overall = rows_of(page, "#overall")
    assert ["trip rate", "jobs", *figures, interval] in [row[:-1] for row in overall]
    factors = exported(page, "#factors").set_index(["Parameter", "Of"])
    assert len(factors) + len(overall) == len(saved)
    assert factors.loc["origin factor", "zone 7"].tolist() == pytest.approx(
        saved.loc["origin factor", "7"][["estimate", "low", "high", "std"]].tolist(), abs=0.0051
    )
    assert max(page.evaluate("all('td').map(e => e.getBoundingClientRect().right)")) <= 800


def test_the_workbook_has_their_words_and_units(study):
    sheets = pd.read_excel(study[0].folder / "w.xlsx", sheet_name=None)
    units = sheets["units"].set_index(["sheet", "column"])["unit"]
    assert units[["parameters", "since_parent", "counts"]].notna().all()
    assert (units["counts", "age"], units["since_parent", "parent_flow"]) == ("years", "vehicles")
    summary = sheets["summary"].set_index("key")
    assert summary.loc["update.growth", "figure"] == "Update: factor on the older counts"
    is_figure = summary["value"].map(lambda value: isinstance(value, float))
    assert set(summary[is_figure & summary["unit"].isna()].index) == set()


def test_a_forecast_names_its_land_use(study, tmp_path, few_draws):
    folder = study[0].folder
    later = aeq_odpfe.forecast(folder, "next", zone_data=folder.parent / "zones.csv")
    later.report(tmp_path / "r.html")
    assert "“next” and the land use “zones.csv”" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("is_worse", [True, False])
def test_a_run_that_predicts_worse_than_its_prior_says_so(
    shared_yang, tmp_path, is_worse, few_draws
):
    """The held-out counts bear out either the prior or the other counts."""
    counts = shared_yang.counts.assign(hold_out=lambda rows: rows.index % 4 == 0)
    if is_worse:
        counts.loc[counts["hold_out"], "count"] = shared_yang.flows(shared_yang.prior)["count"]
    result = aeq_odpfe.estimate(shared_yang.assignment(), counts, check="none")
    result.report(tmp_path / "r.html")
    first_screen = (tmp_path / "r.html").read_text().split('class="lead"')[1].split("</dl>")[0]
    for text in str(result), first_screen:
        assert ("The held-out %RMSE rose from 0.0 to" in text) == is_worse
        assert ("worse than the prior" in text.lower()) == is_worse
