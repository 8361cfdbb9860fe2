"""The statistics, against sums done separately, and the page in a real browser."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
from browsing import assert_chart_agrees_with_tables
from city import AVENUE, busy_city, some_counts
from findings import refusing
from networks import command, rmse

import aeq_odpfe

MARKUP = '</script><img src=x onerror="document.title=1"><b>Elm</b> & %{x}'


def test_comparing_any_two_matrices(yang):
    other = yang.truth.copy()
    other[0, 2] = 0
    yang.add_matrix("gap", trips=other)
    yang.add_matrix("truth", trips=yang.truth)
    comparison = aeq_odpfe.compare(yang.folder, "gap", "truth", yang.counts, gap=1e-6)
    fit = comparison.fit.iloc[0]
    assert fit["rmse_after"] < 0.5
    assert fit["rmse_before"] == pytest.approx(
        rmse(yang.flows(other)["count"] - yang.counts["count"]), rel=0.01
    )
    yang.add_matrix("staying", trips=yang.truth + 7 * np.eye(4))
    ends = pd.DataFrame({"zone": [1], "production": 350})
    found = aeq_odpfe.compare(yang.folder, "truth", "staying", trip_ends=ends).counts
    assert found[["before", "after"]].to_numpy().tolist() == [[350, 357]]
    status, out, _ = yang.command(
        "compare", "--with", "truth", "--json", "--report", yang.folder / "a.html"
    )
    assert status == 0 and json.loads(out)["trips"]["after"] == 675
    assert "Comparison of two matrices" in (yang.folder / "a.html").read_text()
    assert not (yang.folder / "results_database.sqlite").exists()


def test_a_report_without_a_project(shared_yang, tmp_path, few_draws):
    result = aeq_odpfe.estimate(
        shared_yang.assignment(), shared_yang.counts, method="decoupled", gamma=0.01
    )
    result.report(tmp_path / "a.html")
    assert "How long is the modelled period?" in (tmp_path / "a.html").read_text()
    with refusing("file_exists"):
        result.report(tmp_path / "a.html")


def test_the_page_in_a_browser(grid, opened, few_draws):
    grid.sql("UPDATE links SET name = ?", MARKUP)
    counts = grid.counts.query("count > 50").iloc[::3].assign(screenline=MARKUP)
    sectors = grid.write(
        "sectors.csv", pd.DataFrame({"zone": grid.zones, "sector": [MARKUP, "B"] * 6})
    )
    file = grid.folder / "report.html"
    flags = (
        "--report",
        file,
        "--period-hours",
        1,
        "--hold-out",
        0.2,
        "--sectors",
        sectors,
        "--gap",
        1e-3,
    )
    summary = grid.estimate(
        *flags, counts=counts.assign(station=[f"{MARKUP}{i}" for i in range(len(counts))])
    )
    assert command("settings", grid.folder, "new")[0] == 0 and grid.matrix("new_std").max() > 0

    page = opened(file)
    assert page.locator(".chart").count() == page.locator(".js-plotly-plot").count() == 10
    assert f"{summary['fit']['held_out']['percent_rmse_after']:.1f}%" in page.inner_text("#fit")
    assert page.inner_text("#counts tbody td:nth-child(2)") == MARKUP
    page.click("#counts th button:text-is('Observed')")
    assert page.inner_text("#counts tbody td:nth-child(5)") == f"{counts['count'].max():,.0f}"

    page.locator("#map .chart").scroll_into_view_if_needed()
    page.locator("#map .scatterlayer .point").first.hover(force=True)
    assert MARKUP in page.text_content("#map .hovertext") and "GEH" in page.text_content(
        "#map .hovertext"
    )
    span = "(r => r[1] - r[0])(document.querySelector('#map .chart').layout.xaxis.range)"
    whole = page.evaluate(span)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -300)
    page.wait_for_function(f"{span} < {whole}")
    assert page.locator("#map .part").is_visible() and page.title() == "Matrix estimation report"
    assert page.locator("img").count() == 0


def test_calibrated_and_observed_times_in_a_browser(tmp_path, opened, few_draws):
    city = busy_city().built(tmp_path / "project")
    city.sql("UPDATE links SET name = ?", MARKUP)
    journey = pd.DataFrame({"journey": MARKUP, "link_id": AVENUE, "direction": 1, "time": 12})
    flags = "--calibrate-times=tuned", "--travel-times", city.write("times.csv", journey)
    flags += "--report", tmp_path / "r.html", "--layers", tmp_path / "r.gpkg", "--check=none"
    summary = city.estimate(*flags, counts=some_counts(city))
    found = summary["calibration"]
    layer = pyogrio.read_dataframe(tmp_path / "r.gpkg", layer="time_changes", read_geometry=False)
    factor = city.table("new_links")["time_factor_ab"].to_numpy()
    assert (layer["speed_before"] / layer["speed_after"]).to_numpy() == pytest.approx(factor)
    assert set(layer["corridor"].dropna()) == set(range(1, 11))
    page = opened(tmp_path / "r.html")
    assert page.locator("#times .js-plotly-plot").count() == 3
    assert f"{found['percent_rmse']['fitted']['times']:.1f}" in page.inner_text("#owed")
    assert page.inner_text("#journeys tbody td") == MARKUP
    assert page.inner_text("#time-changes tbody td:last-child").endswith(MARKUP)
    assert page.locator("#time-changes .links").count() == 10
    assert_chart_agrees_with_tables(page, summary)
    assert page.title() == "Matrix estimation report" and not page.locator("img").count()


def test_a_report_implies_the_standard_errors_of_uncertainty(yang, few_draws):
    yang.estimate("--check=none", "--uncertainty", name="asked")
    yang.estimate("--check=none", "--report", yang.folder / "r.html", name="implied")
    asked, implied = (yang.table(f"{name}_parameters")["std"] for name in ("asked", "implied"))
    assert asked.max() > 0 and implied.tolist() == pytest.approx(asked.tolist(), nan_ok=True)


def test_trip_ends_alone_say_nothing_of_roads_or_routes(shared_yang, tmp_path, few_draws):
    ends = pd.DataFrame({"zone": [1, 2], "production": [350, 330]})
    result = aeq_odpfe.estimate(shared_yang.assignment(), trip_ends=ends, check="none")
    result.report(tmp_path / "r.html")
    first_screen = (tmp_path / "r.html").read_text().split('class="lead"')[1].split("</dl>")[0]
    assert "Not judged" in first_screen and "of the misfit" not in first_screen
    assert "on totals without a count" in first_screen and "For totals that" in str(result)
