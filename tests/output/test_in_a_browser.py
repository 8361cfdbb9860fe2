"""The report as a reviewer uses it, on a network whose roads are pairs of one-way links."""

import re
import shutil

import pandas as pd
import pytest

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
    case.estimate("--report", file, "--period-hours=24", "--check=none", counts=counts)
    return case


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, reported):
    page = browser.new_page()
    page.goto((reported.folder / "report.html").as_uri())
    yield page
    page.close()


def rows_of(page, table):
    return [row.split("\t") for row in page.inner_text(f"{table} tbody").strip("\n").split("\n")]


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
    page.locator("#counts th button:text-is('Its size')").press("Enter")
    assert {row[0] for row in rows_of(page, "#counts")[:2]} == {"link 2 AB", "link 5 AB"}
    for _ in "down", "up":
        page.locator("#counts th button:text-is('Weight kept')").press("Enter")
        assert rows_of(page, "#counts")[-1][3] == "held out"
    page.fill("#search", "=1+")
    with page.expect_download() as download:
        page.locator("#export").press("Enter")
    exported = pd.read_csv(download.value.path())
    assert exported[["Site", "Road"]].to_numpy().tolist() == [["link 1 AB", "'=1+1"]]
    assert exported["Observed"].dtype == int


def test_nothing_is_off_a_window_of_800_px(browser, reported):
    page = browser.new_page(viewport={"width": 800, "height": 700})
    page.goto((reported.folder / "report.html").as_uri())
    edges = "[...document.querySelectorAll('td, .chart')].map(e => e.getBoundingClientRect().right)"
    assert max(page.evaluate(edges)) <= 800


def test_the_map_has_an_a4_page_to_itself(page):
    page.emulate_media(media="print")
    figure = page.locator("#map figure")
    assert figure.evaluate("e => getComputedStyle(e).breakBefore") == "page"
    assert figure.bounding_box()["height"] < (297 - 24) / 25.4 * 96
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) > 3


def test_a_zone_is_looked_up_with_the_counts_that_moved_it(page, reported):
    page.fill("[data-table=reasons]", "from zone 12")
    (row,) = page.locator("#reasons tbody tr:visible").all()
    saved = reported.table("new_contributions").query("subject == 'production' and origin == '12'")
    first = saved.iloc[0]
    assert f"{first.share:.0%} {first.site}" in row.inner_text()
    assert sum(map(int, re.findall(r"(-?\d+)%", row.inner_text()))) == pytest.approx(100, abs=2)
