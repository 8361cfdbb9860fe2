"""The table of candidates, in words."""

from collections.abc import Iterator

SETS = {"fitted": "Fitted", "held_out": "Held out"}
# By measure, its label and its decimals.
MEASURES = {"trips": ("Trips", 0), "percent_moved": ("% of trips moved", 1)}
for key, name in SETS.items():
    MEASURES |= {
        f"{key}_counts": (f"{name}: counts", 0),
        f"{key}_rmse": (f"{name}: RMSE", 1),
        f"{key}_percent_rmse": (f"{name}: %RMSE", 1),
        f"{key}_percent_geh_below_5": (f"{name}: % with GEH < 5", 0),
    }
MEASURES["held_out_by_some"] = "Left out: held out by some", 0
MEASURES["cross_validated_percent_rmse"] = "Cross-validated: %RMSE", 1

Candidates = dict[str, dict[str, float | None]]  # by name and measure


def candidate_rows(candidates: Candidates) -> Iterator[list[str]]:
    """The heading first."""
    yield ["", *candidates]
    for measure in next(iter(candidates.values())):
        label, decimals = MEASURES[measure]
        values = [figures[measure] for figures in candidates.values()]
        yield [label, *("n/a" if of is None else f"{of:,.{decimals}f}" for of in values)]


def candidate_lines(candidates: Candidates) -> Iterator[str]:
    rows = list(candidate_rows(candidates))
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        padded = (cell.rjust(width + 3) for cell, width in zip(cells, widths, strict=True))
        yield label.ljust(first) + "".join(padded)
