"""The report as a reviewer uses it, on a network whose roads are pairs of one-way links."""

import json
import re
import shutil

import pandas as pd
import pytest
from browsing import assert_chart_agrees_with_tables, exported, printed, rows_of, status_of

SOUTHBOUND, NORTHBOUND = [7, 10, 25, 22], [35, 31, 26, 47]
INBOUND, OUTBOUND = [25, 32, 43, 48, 51], [26, 27, 28, 29, 30]  # around node 10


@pytest.fixture(scope="module")
def reported(shared_sioux, tmp_path_factory):
    """The counts of one screenline are partly held out, and one road's are both about double."""
    case = shared_sioux.at(tmp_path_factory.mktemp("report") / "project")
    shutil.copytree(shared_sioux.folder, case.folder)
    case.sql("UPDATE links SET name = '=1+1' WHERE link_id = 1")
    counts = case.counts.set_index("link_id")
    counts.loc[[2, 5], "count"] *= 2
    counts.loc[70, "count"] *= 0.7
    river = counts.loc[SOUTHBOUND + NORTHBOUND].assign(screenline="river")
    river.loc[SOUTHBOUND[0], "hold_out"] = "yes"
    cordon = counts.loc[INBOUND + OUTBOUND].assign(screenline="cordon")
    counts = pd.concat([river, cordon, counts.drop([*river.index, *cordon.index])]).reset_index()
    file = case.folder / "report.html"
    summary = case.estimate("--report", file, "--period-hours=24", "--check=none", counts=counts)
    (case.folder / "summary.json").write_text(json.dumps(summary))
    return case


def summary_of(case):
    return json.loads((case.folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def shared_page(opened, reported):
    """In a narrow window. The tests leave it fit for one another."""
    return opened(reported.folder / "report.html", width=800)


@pytest.fixture
def page(shared_page):
    yield shared_page
    for listing in "#counts", "#reasons":
        shared_page.fill(f"{listing} input", "")


def test_the_first_screen_is_four_short_lines(page, reported):
    summary = summary_of(reported)
    lines = page.locator(".lead dd").all_inner_texts()
    validated = summary["cross_validated"]
    assert lines[0].startswith(f"{summary['trips']['moved']:.1%} of trips moved")
    assert lines[1].startswith(f"%RMSE {validated['percent_rmse']:.1f}")
    assert (
        f"{validated['percent_rmse_low']:.1f} to {validated['percent_rmse_high']:.1f}" in lines[1]
    )
    assert lines[2].startswith(f"{summary['routes']['misfit_shares']['routes']:.0%} of the misfit")
    assert lines[3].startswith(f"Check {summary['suspects']} suspect counts")
    assert len(lines) == 4 and max(len(line.split()) for line in lines) < 30
    assert page.locator("#routes").count() == 1
    assert not re.search(r"-0(\.0+)?(?![\d.])", page.inner_text("body"))


def test_the_chart_of_fit_against_change_has_the_tables_figures(page, reported):
    assert assert_chart_agrees_with_tables(page, summary_of(reported))


def test_a_screenline_is_judged_whole_and_by_direction_under_a_hold_out(page, reported):
    counts = reported.counts.set_index("link_id")["count"]
    found = {(row[0], row[1]): (row[2], row[5]) for row in rows_of(page, "#screenlines")}
    assert found == {
        (name, way): (which, f"{counts[links].sum():,.0f}")
        for name, way, which, links in [
            ("cordon", "all", "fitted", INBOUND + OUTBOUND),
            ("cordon", "inbound", "fitted", INBOUND),
            ("cordon", "outbound", "fitted", OUTBOUND),
            ("river", "all", "partly held out", SOUTHBOUND + NORTHBOUND),
            ("river", "southbound", "partly held out", SOUTHBOUND),
            ("river", "northbound", "partly held out", NORTHBOUND),
        ]
    }


def test_paired_one_way_links_share_a_mark_that_shows_the_worse(page):
    traces = page.evaluate(
        "document.querySelector('#map .chart').data.map(t => [t.name, t.hovertext || []])"
    )
    labels = [(name, label) for name, of_trace in traces for label in of_trace]
    assert len(labels) == 38 and all(label.count("Link ") == 2 for _, label in labels)
    assert ["high" in name for name, label in labels if "Link 70 " in label] == [True]
    assert "GEH" not in str(labels) and "Suspect count" in dict(traces)
    (of_pair,) = [label for _, label in labels if "Link 7 " in label]
    assert of_pair.count("(held out)") == str(labels).count("(held out)") == 2
    assert "Held-out count" in dict(traces) and str(labels).count("(suspect)") == len(
        rows_of(page, "#suspects")
    )
    suspects = [row[0] for row in rows_of(page, "#suspects")]
    assert {"link 2 AB", "link 5 AB"} <= set(suspects)


def test_the_wheel_scrolls_the_page_past_the_map(page):
    page.locator("#map .chart").hover()
    span = "String(document.querySelector('#map .chart').layout.xaxis.range)"
    before, top = page.evaluate(span), page.evaluate("scrollY")
    page.mouse.wheel(0, 200)
    page.wait_for_function(f"scrollY > {top}")
    assert page.evaluate(span) == before


def test_the_counts_are_sorted_searched_and_exported_by_keyboard(page):
    page.locator("#counts th button:text-is('Absolute error')").press("Enter")
    assert {row[0] for row in rows_of(page, "#counts")[:2]} == {"link 2 AB", "link 5 AB"}
    for _ in "down", "up":
        page.locator("#counts th button:text-is('Weight kept')").press("Enter")
        assert rows_of(page, "#counts")[-1][3] == "held out"
    page.fill("#counts input", "=1+")
    table = exported(page, "#counts")
    assert table[["Site", "Road"]].to_numpy().tolist() == [["link 1 AB", "'=1+1"]]
    assert table["Observed"].dtype == int


def test_a_search_takes_figures_and_spaces_and_says_what_it_found(page, reported):
    count = round(reported.counts.set_index("link_id")["count"][26])
    for asked in f"{count}", f"{count:,}", " Link  26 ", "26 ab":
        page.fill("#counts input", asked)
        assert "link 26 AB" in [row[0] for row in rows_of(page, "#counts")], asked
    page.fill("#counts input", "link 2")
    assert [row[0] for row in rows_of(page, "#counts")] == ["link 2 AB"]
    page.fill("#counts input", "(nowhere")
    assert "“(nowhere” finds 0 of 76 rows" in status_of(page, "#counts")


def test_nothing_is_off_a_window_of_800_px(page):
    edges = "all('td, .chart').map(e => e.getBoundingClientRect().right)"
    assert max(page.evaluate(edges)) <= 800


def test_a_print_from_a_narrow_window_has_whole_charts_and_headings_on_every_page(page):
    page.fill("#counts input", "held out")
    reasons = [row[0] for row in rows_of(page, "#reasons")]
    pages = printed(page)

    of_reasons = [text for text in pages if re.search(r"(From|To) zone \d+ [\d,]+ [+-]", text)]
    assert len(of_reasons) > 2 and len(reasons) == 2 * 24 + 15
    assert all("Trips Before Change" in text and "Others Remainder" in text for text in of_reasons)
    assert all(any(f"{title} " in text for text in of_reasons) for title in reasons)
    assert "The search for “held out” finds 2 of 76 rows" in pages[-1] + pages[-2]
    # Each of two charts that stand side by side is drawn to half of the paper's width.
    (of_fit,) = [text for text in pages if "Modelled, before" in text]
    before, after = (of_fit.places[f"Modelled, {stage}"] for stage in ("before", "after"))
    middles = [x for x, y in of_fit.places["Observed"] if abs(y - before[0][1]) < 150]
    assert before[0][1] == pytest.approx(after[0][1], abs=10)
    assert middles[-1] - middles[-2] == pytest.approx((595 - 68) / 2, abs=10)
    page.wait_for_function("all('#fit .chart svg')[0].clientWidth > 700")


def test_a_zone_is_looked_up_with_the_counts_that_moved_it(page, reported):
    page.fill("#reasons input", "from zone 12")
    ((_, _, change, observations, others, remainder),) = rows_of(page, "#reasons")
    saved = reported.table("new_contributions").query("subject == 'production' and origin == '12'")
    first = saved.iloc[0]
    assert observations.startswith(f"{first.trips:+,.1f} {first.site}")
    parts = [line.split()[0] for line in observations.splitlines()] + [others, remainder]
    *parts, change = (float(text.replace(",", "")) for text in [*parts, change])
    assert [sum(parts), change] == pytest.approx([first.change] * 2, abs=0.3)
