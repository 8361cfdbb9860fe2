"""In AequilibraE 2, a field's column for one direction goes before its plain column."""

from collections.abc import Collection

import pandas as pd

from ...support.errors import Finding


def columns_of(field: str, columns: Collection[str]) -> tuple[str, str] | None:
    ab, ba = (own if own in columns else field for own in (f"{field}_ab", f"{field}_ba"))
    return (ab, ba) if ab in columns and ba in columns else None


def hidden_field(field: str, links: pd.DataFrame) -> list[Finding]:
    """A warning, if empty columns hide a plain one. The upgrade adds such for `fixed_cost`."""
    pair = [f"{field}_ab", f"{field}_ba"]
    if not {field, *pair} <= set(links):
        return []
    has_values = links[[field, *pair]].apply(pd.to_numeric, errors="coerce").fillna(0).any()
    if has_values[pair].any() or not has_values[field]:
        return []
    return [
        Finding(
            "hidden_field",
            f"The link field '{field}' has values, but AequilibraE 2 reads {pair[0]} and {pair[1]} "
            "in its place, and so do we. Those are empty or zero, as its upgrade leaves them. To "
            "use the values, copy them into both.",
            ids=[field],
        )
    ]
