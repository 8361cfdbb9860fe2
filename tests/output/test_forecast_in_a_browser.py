"""One road and one junction, followed through a forecast's report and held against its tables."""

import json
import re
import shutil

import numpy as np
import pytest
from browsing import exported, printed, rows_of, status_of
from networks import command
from schemes import add_link, scenario

import aeq_odpfe

MARKUP = "=Chúrch </script><img src=x><b>Lane</b>"
SCHEMES = "relief", "moved"
DAY, AM = "whole day, 24 h", "am, 2 h"


@pytest.fixture(scope="module")
def study(shared_village, tmp_path_factory):
    """Two periods. The later year closes a road that only today has. One scheme closes an arm of
    the crossroads, node 11, and builds a road. The other leads an arm to another node, and takes
    the cars off another."""
    folder = shutil.copytree(shared_village.folder, tmp_path_factory.mktemp("later") / "project")
    case = shared_village.at(folder)
    case.sql("UPDATE links SET name = ? WHERE link_id = 16", MARKUP)
    add_link(case, 30, 11, 13, time=1.3)
    add_link(case, 31, 11, 20, time=1.9)
    periods = []
    for name, hours, share in ("am", 2, 0.3), ("rest", 22, 0.7):
        case.add_matrix(f"prior_{name}", trips=share * case.prior)
        case.add_matrix(f"future_{name}", trips=1.2 * share * case.prior)
        periods.append({"name": name, "matrix": f"prior_{name}", "period_hours": hours})
    (settings := folder / "periods.yml").write_text(json.dumps({"periods": periods}))
    counts = case.write("counts.csv", case.counts.query("link_id in (1, 14, 15, 16, 17)"))
    flags = "--config", settings, "--counts", counts, "--name=new", "--check=none"
    assert command("estimate", folder, *flags)[0] == 0

    networks = {name: scenario(case, name) for name in ("then", *SCHEMES)}
    for network in networks.values():
        network.sql("DELETE FROM links WHERE link_id = 30")
    networks["relief"].sql("DELETE FROM links WHERE link_id = 17")
    add_link(networks["relief"], 40, 15, 12, time=0.5)
    networks["moved"].sql("DELETE FROM links WHERE link_id = 17")
    add_link(networks["moved"], 17, 15, 10, time=0.9)
    networks["moved"].sql("UPDATE links SET modes = 'w' WHERE link_id = 31")
    options = {"network": "then", "scheme": list(SCHEMES), "junctions": [11, 12]}
    with pytest.MonkeyPatch.context() as patch:  # so that the data are packed, as large ones are
        patch.setattr("aeq_odpfe.output.rendering.LONGEST_PLAIN", 5000)
        aeq_odpfe.forecast(folder, "new", "future", "later", report=folder / "r.html", **options)
    return case


@pytest.fixture(scope="module")
def shared_page(opened, study):
    return opened(study.folder / "r.html")


@pytest.fixture
def page(shared_page):
    yield shared_page
    shared_page.select_option("#roads select", DAY)
    for listing in "#roads", "#turns":
        shared_page.fill(f"{listing} input", "")


def numbers(cells):
    return [int(text.replace(",", "")) for text in re.findall(r"[+-]?\d[\d,]*", " ".join(cells))]


def saved_figures(later, schemes, pattern="{}"):
    """What the columns from today on should hold, from one saved row of each table. A range is not
    shown if its ends are the same."""
    cells = [(later, "today today_low today_high"), (later, "volume low high"), (later, "growth")]
    for row in schemes:
        cells += [(row, "volume low high"), (row, "effect effect_low effect_high")]
    figures = []
    for row, names in cells:
        value, *ends = (round(row[pattern.format(name)]) for name in names.split())
        figures += [value, *ends] if len(set(ends)) > 1 else [value]
    return figures


def saved_link(study, link, period=""):
    names = ["later", *(f"later_{scheme}" for scheme in SCHEMES)]
    rows = [study.table(f"{name}{period}_links").set_index("link_id").loc[link] for name in names]
    return rows[0], rows[1:]


def test_a_road_is_followed_from_its_count_to_each_scheme(page, study):
    page.fill("#roads input", "church ")
    later, schemes = saved_link(study, 16)
    rows = rows_of(page, "#roads")
    assert [row[:6] for row in rows] == [
        ["16", MARKUP, "AB", "11", "14", DAY],
        ["16", MARKUP, "BA", "14", "11", DAY],
        ["16", MARKUP, "both", "11", "14", DAY],
    ]
    assert (
        numbers([row[6] for row in rows]) == later[["count_ab", "count_ba", "count_tot"]].tolist()
    )
    assert not page.locator("img").count() and "vehicles in the row's period" in status_of(
        page, "#roads"
    )

    page.fill("#roads input", "link 9")
    for period, suffix in (DAY, ""), (AM, "_am"):
        page.select_option("#roads select", period)
        later, schemes = saved_link(study, 9, suffix)
        for row, way in zip(rows_of(page, "#roads"), ["ab", "ba", "tot"], strict=True):
            assert numbers(row[7:]) == saved_figures(later, schemes, "{}_" + way)
        for end, name in ("", "volume"), ("_low", "low"), ("_high", "high"):
            assert schemes[0][f"without{end}_ab"] == pytest.approx(later[f"{name}_ab"])


def test_an_export_has_every_road_with_its_period_and_unit(page, study):
    page.select_option("#roads select", "all")
    assert "Only the first 50 are shown" in status_of(page, "#roads")
    table = exported(page, "#roads")
    assert set(table["Period"]) == {DAY, AM, "rest, 22 h"} and table["Unit"].nunique() == 1
    assert set(table.query("Link == 16")["Road"]) == {f"'{MARKUP}"}
    for scheme in SCHEMES:
        saved = study.table(f"later_{scheme}_am_links").set_index("link_id")
        found = (
            table.query("Period == @AM and Way != 'both'").groupby("Link").sum(numeric_only=True)
        )
        effect = found[f"Effect of {scheme}"][saved.index]
        assert effect.tolist() == pytest.approx(saved["effect_tot"].tolist(), abs=1)
    edits = table.dropna(subset="Network").groupby("Link")["Network"].first().to_dict()
    assert edits == {
        17: "relief: closed; moved: reconnected",
        30: "later year: closed",
        31: "moved: closed",
        40: "relief: new",
    }


def test_a_junction_counts_the_turns_that_it_loses(page, study):
    def entering(name, column):
        """By the links' own table, at node 11 of that network."""
        flows = study.table(f"{name}_links").set_index("link_id")
        arms = {1: "ab", 2: "ab", 16: "ba", 17: "ab", 30: "ba", 31: "ba"}
        if name == "later_moved":
            del arms[17]
        return sum(flows[f"{column}_{way}"].get(link, 0) for link, way in arms.items())

    today, later = entering("new", "expected_flow"), entering("later", "volume")
    totals = [today, later, later - today]
    for scheme in SCHEMES:
        totals += [volume := entering(f"later_{scheme}", "volume"), volume - later]
    page.fill("#turns input", "node 11")
    total, *turns = rows_of(page, "#turns")
    assert total[2] == "All movements" and numbers(total[4:]) == pytest.approx(totals, abs=1)
    assert totals[4] < -100
    (of_diagram,) = rows_of(page, "#outlook1 figure:has(h3:text-is('Node 11'))")[-1:]
    assert numbers(of_diagram) == pytest.approx(np.take(totals, [0, 1, 3, 4]), abs=1)

    def saved_turn(name, to_link):
        (row,) = study.table(f"{name}_turns").query("from_link == 1 and to_link == @to_link").iloc
        return row

    (left,) = [row for row in turns if row[2] == f"link 1 High Street → link 16 {MARKUP}"]
    schemes = [saved_turn(f"later_{scheme}", 16) for scheme in SCHEMES]
    assert numbers(left[5:-1]) == saved_figures(saved_turn("later", 16), schemes)
    (right,) = [row for row in turns if row[2] == "link 1 High Street → link 17 Station Road"]
    assert right[-1] == "relief: closed; moved: closed"
    page.fill("#turns input", "high street & station")
    assert {row[0] for row in rows_of(page, "#turns")} == {"11"}


def test_the_map_marks_what_changed_and_answers_a_click(page, study):
    chart = page.locator("#outlook1 .chart")
    marked = chart.evaluate("map => Object.fromEntries(map.data.map(t => [t.name, t.meta]))")
    assert (marked["Link closed"], marked["Link new"]) == ([17], [40])
    assert [row[:3] for row in rows_of(page, "#changes1")] == [
        ["closed", "17", "Station Road"],
        ["new", "40", ""],
    ]

    def middle_of(name):
        """Of the first thing that is drawn under this name."""
        number = list(chart.evaluate("map => map.data.map(t => t.name)")).index(name)
        box = chart.locator(".scatterlayer .trace").nth(number).locator("path").first.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    chart.evaluate("map => map.scrollIntoView()")
    page.mouse.click(*middle_of("Link new"))
    both = [row for row in rows_of(page, "#outlook1 .card") if row[2:6:3] == ["both", DAY]]
    saved = study.table("later_relief_links").set_index("link_id").loc[40]
    assert [row[0] for row in both] == ["40"]
    assert numbers(both[0][10:11]) == pytest.approx(
        saved[["volume_tot", "low_tot", "high_tot"]], abs=0.51
    )
    page.wait_for_timeout(400)  # or it is a double click
    page.mouse.click(*middle_of("Junction with turns"))
    assert page.inner_text("#outlook1 .card h3").startswith("The turns of node 11")

    page.fill("#roads input", "mill lane")
    page.click("#roads tbody td")
    assert {row[0] for row in rows_of(page, "#outlook2 .card")} == {"14"}


def test_a_print_says_what_it_leaves_out_and_loses_no_column(page):
    page.fill("#turns input", "node 12")
    pages = printed(page)
    of_roads = [
        text for text in pages[:4] if re.search(r"\d+ (AB|BA) \d+ \d+|(AB|BA) \d+ \d+ whole", text)
    ]
    assert len(of_roads) > 1
    for text in of_roads:
        assert "Only the first 50 are shown" in text and "Effect of moved Network" in text
        assert max(x for x, _ in text.places["Network"]) < 560
    assert any("The search for “node 12” finds" in text for text in pages)
    assert any("what the estimate “new” found" in text for text in pages)
