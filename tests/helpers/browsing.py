"""What a reader sees of a report: on the screen, in an export and on paper."""

import io
import unicodedata
from collections import defaultdict

import pandas as pd
import pytest
from pypdf import PdfReader, mult


def rows_of(page, table):
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText))"
    return page.locator(f"{table} tbody tr").evaluate_all(cells)


def status_of(page, listing):
    return page.inner_text(f"{listing} .status")


def exported(page, listing):
    with page.expect_download() as download:
        page.locator(f"{listing} button:text('Export')").press("Enter")
    return pd.read_csv(download.value.path())


def assert_chart_agrees_with_tables(page, summary):
    """Of fit against change. It returns the figures of TAG that the run is beyond."""
    traces = page.evaluate("document.querySelector('#trade-off .chart').data")
    by_name = {trace["name"]: trace for trace in traces}
    moved, errors = by_name["This run"]["x"][0], by_name["This run"]["y"]
    fit, validated = summary["fit"]["fitted"], summary["cross_validated"]
    assert moved == pytest.approx(100 * summary["trips"]["moved"])
    assert errors == pytest.approx([fit["percent_rmse_after"], validated["percent_rmse"]])
    beyond = by_name.get("Beyond TAG's figure", {"x": [], "y": []})
    marked = {name for x, name in zip(beyond["x"], beyond["y"], strict=True) if x == moved}
    groups = {"Cells": "cells", "Productions": "trip ends", "Attractions": "trip ends"}
    missed = [row[0] for row in rows_of(page, "#change > table") if row[-1] == "beyond"]
    assert marked == {f"TAG: {groups.get(name, 'trip length')}" for name in missed}
    return marked


class Printed(str):
    """The text of a printed page. `places` has the x and y, in points, of each piece of it."""


def printed(page):
    """The report as it is read back from a PDF, page by page."""

    def read(sheet):
        places = defaultdict(list)

        def note(text, of_page, of_text, *_):
            places[text.strip()].append(mult(of_text, of_page)[4:])

        words = unicodedata.normalize("NFKC", sheet.extract_text(visitor_text=note)).split()
        text = Printed(" ".join(words))
        text.places = places
        return text

    return [read(sheet) for sheet in PdfReader(io.BytesIO(page.pdf(format="A4"))).pages]
