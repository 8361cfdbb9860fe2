"""What a reader sees of a report: on the screen, in an export and on paper."""

import io
import unicodedata
from collections import defaultdict

import pandas as pd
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
