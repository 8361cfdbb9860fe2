"""Turns a template into a page. The reports of estimates, comparisons and forecasts share this.

A report is a template that calls the macro `document` of `macros.html`. To add a section, write a
`<section>` with an id and an `<h2>`, which puts it in the menu. Within it, the filter `chart`
places a figure, the macro `table` a short table, and the function `listing` a long one, which can
be searched, sorted and exported. Both take their headings and formats from `columns.py`.
"""

import base64
import gzip
import json
import re
from collections.abc import Callable, Mapping
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from ..core.files import without_folders
from .columns import ID, Column, column, figure, quoted, shown
from .summary_text import fates_line, percent_moved

LONGEST_PLAIN = 200_000  # characters; longer data are compressed
FORM = re.compile(r"\{:(?P<sign>\+?).*\.(?P<digits>\d)f\}(?P<suffix>.*)")


class LengthUnit(NamedTuple):
    """The unit in which a report gives lengths, and the factor from the links' own unit to it."""

    name: str
    factor: float


def length_unit(field: str) -> LengthUnit:
    """Return the unit for lengths from this link field. AequilibraE keeps `distance` in metres."""
    is_in_metres = field.lower() == "distance"
    return LengthUnit("km", 0.001) if is_in_metres else LengthUnit(f"units of {field}", 1.0)


def unit_of_flows(hours: float | None) -> str:
    """Return the unit of the flows of a period of this length, which may be unknown."""
    if hours in (1, 24):
        return "vehicles a day" if hours == 24 else "vehicles an hour"
    return f"vehicles in {hours:g} h" if hours else "vehicles in the modelled period"


def rendered(template: str, context: dict[str, Any], files: list[Path]) -> str:
    """Return a template filled in. The page names the input `files` without their folders."""
    shortened = without_folders(files)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        finalize=shortened,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals |= {
        "column": column,
        "listing": partial(_listing, shortened),
        "today": date.today().isoformat(),
    }
    templates.filters |= {
        "chart": _chart,
        "shown": shown,
        "quoted": quoted,
        "figure": figure,
        "percent_moved": percent_moved,
        "fates": fates_line,
        "brief": brief,
        "tiny": lambda value: f"{value:.0e}".replace("-", "\u2011"),
        "rows": lambda table: table.to_dict("records"),
    }
    return templates.get_template(template).render(context, plotly=Markup(get_plotlyjs()))


def brief(value: Any) -> str:
    """Return a setting as text, without the folders of the machine that it ran on."""
    if isinstance(value, list):
        return "; ".join(map(brief, value))
    if isinstance(value, dict):
        return ", ".join(f"{key} {brief(item)}" for key, item in value.items())
    return str(without_folders([])(value))


def _chart(chart: go.Figure) -> Markup:
    """Return the element in which `page.js` draws a chart or a map."""
    element = Markup('<div class="chart" style="height:{}px">{}</div>')
    return element.format(chart.layout.height, _embedded(chart.to_json()))


def _listing(
    shortened: Callable[[Any], Any],
    id: str,
    rows: pd.DataFrame,
    names: list[str],
    kind: str = "",
    own: Mapping[str, Column] = {},
    first: int = 1000,
    unit: str = "",
    choice: str = "",
) -> Markup:
    """Return the element in which `page.js` lays out a long table.

    It has the columns that are named and that the `rows` have, as `columns.py` declares them for
    this `kind` of table, or as `own` does. Where the rows also have NAME_low and NAME_high, those
    are shown as a range. Only the `first` rows are shown and printed until more are asked for.
    `unit` is that of the figures, and `choice` names a column whose values are shown one at a time.
    """

    def described(name: str) -> dict[str, Any]:
        declared = own.get(name) or column(name, kind)
        about = {"name": name, "label": declared.label, "isId": declared.unit == ID}
        if not (form := FORM.fullmatch(declared.form)):
            codes, distinct = rows[name].factorize()
            texts = [shortened(str(value)) for value in distinct.tolist()]
            return about | {"texts": texts, "values": codes.tolist()}
        scale = 10 ** int(form["digits"])
        sources = {"values": name, "low": f"{name}_low", "high": f"{name}_high"}
        figures = {key: _scaled(rows[of], scale) for key, of in sources.items() if of in rows}
        return about | form.groupdict() | figures

    columns = [described(name) for name in names if name in rows]
    data = {"columns": columns, "first": first, "unit": unit, "choice": choice}
    text = json.dumps(data, separators=(",", ":"))
    return Markup('<div class="listing" id="{}">{}</div>').format(id, _embedded(text))


def _scaled(values: pd.Series, scale: int) -> list[int | None]:
    """Return figures as whole multiples of their last digit, which are short to write."""
    scaled = (scale * values.astype(float)).round()
    return (
        scaled.where(scaled.abs() < 2**53).astype("Int64").to_numpy(object, na_value=None).tolist()
    )


def _embedded(data: str) -> Markup:
    """Return JSON as an element for `page.js` to read, which no text within it can end."""
    if len(data) > LONGEST_PLAIN:
        packed = gzip.compress(data.encode(), compresslevel=5, mtime=0)
        data = json.dumps(base64.b64encode(packed).decode())
    return Markup('<script type="application/json">' + data.replace("<", "\\u003c") + "</script>")
