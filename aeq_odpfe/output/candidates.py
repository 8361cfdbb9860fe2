"""Several matrices side by side, on the counts that they all have."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.observations import headline_of
from ..core.traffic import percent_rmse, rmse

SAME_COUNT = ["kind", "site", "class", "period", "units", "observed"]


@dataclass(frozen=True)
class Candidate:
    name: str
    counts: pd.DataFrame  # a table of counts, with its own values as `after`
    trips: float
    moved: float | None
    held_out: pd.Series | None  # by count: whether it never saw that, if this is known
    cross_validated: float | None = None  # an estimate's own %RMSE, on its own counts

    @classmethod
    def prior_of(cls, other: "Candidate", name: str, trips: float) -> "Candidate":
        counts = other.counts.assign(after=other.counts["before"])
        counts["geh_after"] = counts["geh_before"]
        return cls(name=name, counts=counts, trips=trips, moved=0.0, held_out=None)


def candidates_table(candidates: Sequence[Candidate], has_geh: bool) -> pd.DataFrame:
    """A row for each measure, and a column for each candidate. A count that only some of them held
    out is in neither set, since it would test those and flatter the others."""
    tables = [_by_count(candidate) for candidate in candidates]
    shared = tables[0].index
    for table in tables[1:]:
        shared = shared.intersection(table.index)
    tables = [table.loc[shared] for table in tables]
    known = [table["unseen"] for table in tables if "unseen" in table]
    share_unseen = np.mean(known or [np.zeros(len(shared))], axis=0)
    sets = {"fitted": share_unseen == 0, "held_out": share_unseen == 1}
    columns = [
        {
            "trips": candidate.trips,
            "percent_moved": np.nan if candidate.moved is None else 100 * candidate.moved,
            **dict(_fit(table, sets, has_geh)),
            "cross_validated_percent_rmse": candidate.cross_validated,
        }
        for candidate, table in zip(candidates, tables, strict=True)
    ]
    names = _distinct([candidate.name for candidate in candidates])
    return (
        pd.DataFrame(columns, index=names, dtype=float).T.dropna(how="all").rename_axis("measure")
    )


def _by_count(candidate: Candidate) -> pd.DataFrame:
    """A sample's counts differ by their factor alone."""
    table = candidate.counts.assign(
        period=candidate.counts.get("period", ""),
        observed=(candidate.counts["count"] / candidate.counts.get("factor", 1)).round(6),
    )
    if candidate.held_out is not None:
        table["unseen"] = candidate.held_out.astype(bool)
    table = table[table["bound"] == ""]
    repeat = table.groupby(SAME_COUNT, dropna=False).cumcount()
    return table.set_index([*SAME_COUNT, repeat], drop=False)


def _fit(table: pd.DataFrame, sets: dict[str, Array], has_geh: bool) -> Iterator[tuple[str, float]]:
    for name, is_in in sets.items():
        part = table[headline_of(table, among=is_in)]
        if len(part):
            count = part["count"].to_numpy(float)
            modelled = part["after"].to_numpy(float)
            yield f"{name}_counts", len(part)
            yield f"{name}_rmse", rmse(modelled - count)
            yield f"{name}_percent_rmse", percent_rmse(modelled, count)
            if has_geh:
                yield f"{name}_percent_geh_below_5", 100 * (part["geh_after"].dropna() < 5).mean()
    if mixed := np.count_nonzero(~(sets["fitted"] | sets["held_out"])):
        yield "held_out_by_some", int(mixed)


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{name} ({names[:place].count(name) + 1})" if name in names[:place] else name
        for place, name in enumerate(names)
    ]
