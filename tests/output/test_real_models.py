"""What reviewers of a real model look for: road types, periods, honest errors and a survey list."""

import html
import re
from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
from city import AVENUE, city_case, some_counts
from findings import options_in
from scipy.stats import linregress

import aeq_odpfe

OPTIONS = {"through_centroids": True, "check": "none"}


def text_of(file):
    page = re.sub(r"<(script|style)>.*?</\1>", "", file.read_text(), flags=re.S)
    return " ".join(re.sub("<[^>]*>", " ", page).split())


@pytest.fixture
def typed(grid):
    """With every third link a fast road."""
    grid.sql("ALTER TABLE links ADD facility TEXT")
    grid.sql("UPDATE links SET facility = CASE link_id % 3 WHEN 0 THEN 'fast' ELSE 'slow' END")
    grid.add_matrix("truth", trips=grid.truth)
    return replace(grid, counts=grid.counts.query("count > 50"))


def test_fit_by_road_type_against_sums_done_separately(typed):
    comparison = aeq_odpfe.compare(
        typed.folder, "prior", "truth", typed.counts, group_by="Facility", **OPTIONS
    )
    length = dict(typed.sql("SELECT link_id, distance FROM links"))
    fast = comparison.counts.query("link_id % 3 == 0", engine="python")
    metres = fast["link_id"].map(length)
    row = comparison.road_types.set_index("group").loc["fast"]
    assert row["counts"] == len(fast)
    assert row["percent_bias_before"] == pytest.approx(
        100 * fast["before"].sum() / fast["count"].sum() - 100
    )
    assert row[["vehicle_distance", "vehicle_distance_before"]].tolist() == pytest.approx(
        [fast["count"] @ metres, fast["before"] @ metres]
    )
    line = linregress(comparison.counts["count"], comparison.counts["before"])
    assert comparison.fit.loc[0, ["slope_before", "r2_before"]].tolist() == pytest.approx(
        [line.slope, line.rvalue**2]
    )

    # All links are of one link type, so bands of capacity stand in.
    bands = aeq_odpfe.compare(typed.folder, "prior", "truth", typed.counts, **OPTIONS).road_types
    assert len(bands) == 6 and bands["counts"][:5].sum() == bands["counts"][5] == len(typed.counts)
    unknown = typed.refused("--group-by", "facilty")["unknown_field"]
    assert unknown.ids == ["facilty"] and "--group-by" in options_in(unknown)


@pytest.mark.parametrize("factor, is_biased", [(1, False), (1.4, True)])
def test_a_bias_of_the_prior_by_road_type_points_at_speeds(typed, tmp_path, factor, is_biased):
    counts = typed.counts.assign(count=typed.counts.eval("count * @factor ** (link_id % 3 == 0)"))
    comparison = aeq_odpfe.compare(
        typed.folder, "prior", "prior", counts, group_by="facility", **OPTIONS
    )
    comparison.report(tmp_path / "a.html")
    text = text_of(tmp_path / "a.html")
    assert ("network&#39;s speeds" in text) == is_biased
    assert bool(re.search(r"fast gets (2\d|3\d)% less", text)) == is_biased


@pytest.mark.parametrize("hours, has_verdict", [(1, True), (3, True), (12, False), (24, False)])
def test_tags_hourly_test_is_not_applied_to_long_periods(yang, tmp_path, hours, has_verdict):
    comparison = aeq_odpfe.compare(yang.folder, "prior", "prior", yang.counts, period_hours=hours)
    comparison.report(tmp_path / "a.html")
    text = text_of(tmp_path / "a.html")
    assert (
        comparison.summary["fit"]["fitted"]["percent_meeting_tag_after"] is not None
    ) == has_verdict
    assert ("% within TAG" in text) == has_verdict != ("There is no verdict by GEH" in text)


def test_the_report_of_an_estimate_and_its_layers(typed, tmp_path):
    typed.sql("UPDATE links SET name = 'Road ' || ((link_id - 1) / 9)")
    counts = typed.counts.iloc[::3].copy()
    worst = counts["count"].idxmax()
    counts.loc[worst, "count"] *= 2
    files = "--report", tmp_path / "a.html", "--layers", tmp_path / "a.gpkg"
    summary = typed.estimate("--check", "none", *files, counts=counts)
    text = text_of(tmp_path / "a.html")
    moved = f"{100 * summary['trips']['moved']:.1f}% of trips moved"
    assert 0 < text.index(moved) < text.index("%RMSE")
    assert "Link flows, cross-validated ±" in text and re.search(
        r"Mean trip length [\d.]+ → [\d.]+ km", text
    )

    sites = typed.table("new_sites")
    assert len(sites) >= 10 and sites["link_id"].is_unique
    assert ((sites["link_id"] - 1) // 9).value_counts().max() <= 2

    def layer(name):
        return geopandas.read_file(tmp_path / "a.gpkg", layer=name)

    assert layer("links")["change_tot"].tolist() == typed.table("new_links")["change_tot"].tolist()
    assert counts["link_id"][worst] in layer("suspects")["link_id"].tolist()
    change = typed.matrix() - typed.prior
    assert layer("trip_ends")["change"].tolist() == pytest.approx(change.sum(0) + change.sum(1))
    top = layer("desire_lines").iloc[0]
    assert abs(top["change"]) == pytest.approx(np.abs(change).max())
    nodes = pd.DataFrame(
        typed.sql("SELECT node_id, X(geometry), Y(geometry) FROM nodes")
    ).set_index(0)
    assert np.array_equal(top.geometry.coords, nodes.loc[[top["origin"], top["destination"]]])


def test_the_report_and_layers_of_the_true_trips_show_the_routes_errors(tmp_path, few_draws):
    city = city_case().built(tmp_path / "project")
    name = "<b>Elm</b> Avenue"
    city.sql(f"UPDATE links SET name = ? WHERE link_id IN {tuple(AVENUE)}", name)
    files = "--report", tmp_path / "a.html", "--layers", tmp_path / "a.gpkg"
    summary = city.estimate("--aim", "trips", "--hold-out", "0.2", *files, counts=some_counts(city))
    routes = summary["routes"]
    text = text_of(tmp_path / "a.html")
    assert f"Routes {routes['misfit_shares']['routes']:.0%}" in text and "--target-rmse" in text
    assert routes["corridors"][0]["road"] == name and f"1 {html.escape(name)}" in text

    links = city.table("new_links")
    layer = geopandas.read_file(tmp_path / "a.gpkg", layer="route_errors")
    for column in "route_error_ab", "route_error_ba", "route_error_tot", "expected_flow_tot":
        assert layer[column].tolist() == links[column].tolist()
    held_out = city.table("new_counts").query("held_out == 1 and direction == 1").merge(links)
    assert held_out["expected"].tolist() == pytest.approx(held_out["expected_flow_ab"].tolist())
