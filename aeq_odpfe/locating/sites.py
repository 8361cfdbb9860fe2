"""What a row says of where it was counted, and where that turns out to be."""

from dataclasses import dataclass, replace

import numpy as np

from .road_map import RoadMap

PLACED = "placed"
UNSURE = "unsure"
UNPLACED = "unplaced"


@dataclass(frozen=True)
class Site:
    """All that is not given is None or blank. Rows with the same site are placed once."""

    link_id: int | None = None
    direction: int | None = None  # 1, -1 or 0, as for a link
    heading: float | None = None
    station: str = ""
    lon_lat: tuple[float, float] | None = None
    road: str = ""
    road_type: str = ""


@dataclass(frozen=True)
class Placing:
    status: str
    reason: str = ""  # for any doubt
    link_id: int | None = None
    direction: int | None = None
    opposite_link_id: int | None = None  # the other carriageway, for a count of both ways
    along: float = np.nan  # metres from the link's A node
    distance: float = np.nan  # metres from the site

    def with_opposite(self, roads: RoadMap, link: int) -> "Placing":
        return replace(self, direction=0, opposite_link_id=int(roads.link_id[link]))

    @classmethod
    def at_middle(cls, roads: RoadMap, link: int, direction: int, reason: str = "") -> "Placing":
        return cls(
            status=UNSURE if reason else PLACED,
            reason=reason,
            link_id=int(roads.link_id[link]),
            direction=direction,
            along=roads.length[link] / 2,
        )
