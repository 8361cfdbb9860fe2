"""In AequilibraE 2, a field's column for one direction goes before its plain column."""

from collections.abc import Collection

import pandas as pd

from ...core.errors import Findings


def columns_of(field: str, columns: Collection[str]) -> tuple[str, str] | None:
    ab, ba = (own if own in columns else field for own in (f"{field}_ab", f"{field}_ba"))
    return (ab, ba) if ab in columns and ba in columns else None


def ask_if_hidden(field: str, links: pd.DataFrame, findings: Findings) -> None:
    """Refuse a plain column that empty ones hide. The upgrade adds such for `fixed_cost`."""
    pair = [f"{field}_ab", f"{field}_ba"]
    if not {field, *pair} <= set(links):
        return
    has_values = links[[field, *pair]].apply(pd.to_numeric, errors="coerce").fillna(0).any()
    if has_values[field] and not has_values[pair].any():
        findings.ask(
            "hidden_field",
            f"The link field '{field}' has values, but AequilibraE 2 reads {pair[0]} and {pair[1]} "
            "in its place. Those are empty or zero, as its upgrade leaves them. Copy the values "
            "into both, or leave out the option, such as --fixed-cost, that names the field.",
            ids=[field],
        )
