"""The table of contributions, as a row of the report for each sum of cells."""

from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import pandas as pd

from ..assessment.contributions import SUBJECT

MOST_SHOWN = 3
SUBJECTS = {
    "production": "From zone {origin}",
    "attraction": "To zone {destination}",
    "sector pair": "Sector {origin} to {destination}",
    "cell": "Zone {origin} to {destination}",
}


class Reason(NamedTuple):
    core: str
    subject: str
    before: float
    change: float
    observations: list[tuple[float, str]]  # the share of each, and what it is
    others: float
    remainder: float


def reasons_of(contributions: pd.DataFrame) -> list[Reason]:
    """The largest change first. The table has the `road` of each observation."""
    by_subject = groupby(contributions.to_dict("records"), itemgetter(*SUBJECT))
    reasons = [_reason(list(rows)) for _, rows in by_subject]
    return sorted(reasons, key=lambda reason: -abs(reason.change))


def _reason(rows: list[dict[str, Any]]) -> Reason:
    *named, _, remainder = rows
    shown = named[:MOST_SHOWN]
    return Reason(
        core=remainder["class"],
        subject=SUBJECTS[remainder["subject"]].format(**remainder),
        before=remainder["before"],
        change=remainder["change"],
        observations=[(row["share"], _about(row)) for row in shown],
        others=1 - sum(row["share"] for row in [*shown, remainder]),
        remainder=remainder["share"],
    )


def _about(row: dict[str, Any]) -> str:
    site = row["site"] if row["kind"] == "link" else f"{row['kind']} {row['site']}"
    whose = row["counted_class"] * (row["counted_class"] != "all")
    names = ", ".join(filter(None, [site, row["road"], whose, row.get("period")]))
    return f"{names}: {row['count_before']:,.0f} → {row['count']:,.0f}"
