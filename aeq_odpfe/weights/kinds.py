"""The kinds of error that can explain the misfit. docs/method.md says why each is here."""

from typing import NamedTuple


class Kind(NamedTuple):
    """Sizes are relative standard errors."""

    typical: float  # it holds as long as the counts do not say otherwise
    most: float = 3.0  # a size bends away from this, and never reaches it


EACH_CELL = "each cell"
EACH_TRIP = "each trip"  # not sized by the counts, but in step with NETWORK
COUNTS = "counts, in proportion"
NETWORK = "network"

KINDS = {
    # Let loose, this one bends the largest cells to make up for wrong routes.
    EACH_CELL: Kind(typical=0.25, most=0.35),
    "total": Kind(typical=0.2),
    "origins": Kind(typical=0.1),
    "destinations": Kind(typical=0.1),
    "sector pairs": Kind(typical=0.05),
    "trend with cost": Kind(typical=0.1),
    "trend with size": Kind(typical=0.05),
    "towards gravity model": Kind(typical=0.3),
    "towards local pattern": Kind(typical=0.5),
    "towards balanced ends": Kind(typical=0.3),
    # Counts do not err by more than this, so misfit beyond it is the network's.
    COUNTS: Kind(typical=0.05, most=0.08),
    NETWORK: Kind(typical=0.02),
}

# The summary lists these at size 0, for the programs that look them up there.
UNUSED = (
    "cost bands",
    "towards reverse cell",
    "towards reverse pattern",
    "counts, as the root",
    "counts, constant",
)
