"""Finding the directed stretch of road that a line follows, or that joins two points or nodes.

A line is sampled along its length. Each sample lies on an arc nearby, or on a road that the model
lacks. The cheapest sequence of those that can be driven is found by Viterbi's algorithm, as in
Newson and Krumm's (2009) map matching.
"""

from dataclasses import dataclass
from itertools import chain, groupby, pairwise, product
from typing import NamedTuple

import numpy as np
import shapely
from scipy.ndimage import binary_opening
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.network import AB, BA
from .directions import angle_between
from .road_map import RoadMap, bearings_at, points_at

# Distances are in metres, and angles in degrees.
STEP = 20.0  # between the samples of a line, unless that would give more than MOST_SAMPLES
MOST_SAMPLES = 100
CANDIDATES = 8  # arcs for each sample
SLIVER = 10.0  # a stretch that ends so near a node ends at it
LONG_ENOUGH = 300.0  # of a line has to be matched, or else half of it
WHOLE = 0.9  # the share of a line from which all of it counts as matched
BACKWARDS = "it is drawn against one-way links"
USUAL_OFFSET = 5.0
# The share by which a route may differ from its stated length. One that winds could have gone many
# ways, and has to fit better.
OTHER_LENGTH = {"direct": 0.2, "winding": 0.03}
SHUNNED = 1.2  # the factor on a route's cost, when another as good is sought
WINDING = 1.25  # times the distance between its ends
# A sample on no road costs 1. So does one that lies off its road by the tolerance or by ASKEW, and
# a move along the roads that differs from the line's by DETOUR.
ASKEW = 60.0
DETOUR = 25.0
LEAVING = 2.0  # the cost of leaving the network, and of joining it
CLEAR_LEAD = 1.0  # by which a road has to be cheaper than another
OFF = CANDIDATES  # the state of a sample on no road
UNCLEAR = OFF + 1  # and of one that two roads fit alike


class Part(NamedTuple):
    """A part of one direction of a link, from `start` to `end` as shares of the way along it."""

    link_id: int
    direction: int
    start: float = 0.0
    end: float = 1.0


@dataclass(frozen=True)
class Stretch:
    """The road over which a time was observed. It is unplaced without parts, and unsure if it has
    both parts and a doubt."""

    parts: tuple[Part, ...] = ()  # in the order driven
    ways: int = 1  # 2 if the parts run there and back, and the time is the mean of both
    covered: float = 1.0  # the share of the observed length, and so of the time, that they cover
    doubt: str = ""

    @property
    def shares(self) -> list[float]:
        """Return for each part the share of its link's time that the observed time includes."""
        return [(part.end - part.start) / self.ways for part in self.parts]

    def overlap(self, other: "Stretch", metres: dict[int, float]) -> float:
        """Return the length that both stretches cover, given the `metres` of each link."""
        return sum(
            metres[one.link_id] * max(min(one.end, two.end) - max(one.start, two.start), 0)
            for one, two in product(self.parts, other.parts)
            if one[:2] == two[:2]
        )


class _Candidates(NamedTuple):
    """The arcs on which some points may lie, as points x CANDIDATES with the cheapest first."""

    arc: Array
    along: Array  # metres from the arc's start
    offset: Array  # from there to the point, as east + i north
    cost: Array  # infinite where a point has fewer arcs


class RoadGraph:
    """The roads of a map as arcs, each with its line drawn as it is driven. Connectors are left
    out. Nothing is sought further than `radius` metres from a point."""

    def __init__(self, roads: RoadMap, radius: float) -> None:
        self.roads = roads
        self.radius = radius
        is_open = np.column_stack([roads.direction >= 0, roads.direction <= 0])
        link, is_back = np.nonzero(is_open & roads.is_road[:, None])
        self.link_id = roads.link_id[link]
        self.direction = np.where(is_back, BA, AB)
        self.tail, self.head = roads.ends[link, is_back], roads.ends[link, 1 - is_back]
        self.line = np.where(is_back, shapely.reverse(roads.line[link]), roads.line[link])
        self.length = roads.length[link]
        self.dislike = roads.odds[link] ** -0.1  # times are mostly observed on main roads
        self.tree = shapely.STRtree(self.line)

    def along_lines(self, lines: list[shapely.Geometry]) -> list[Stretch]:
        """Return the stretch that each line on the map follows, in the direction of its drawing.
        How far a line may lie from its road is judged from the quarter of them that lie nearest."""
        offsets = []
        for line in lines[:: len(lines) // 500 + 1]:
            near = self._candidates(*_samples(line, 5), tolerance=self.radius / 2)
            nearest = np.where(near.cost < np.inf, np.abs(near.offset), np.inf).min(axis=1)
            offsets.append(np.median(nearest))
        offsets = [each for each in offsets if each < np.inf] + [USUAL_OFFSET] * 10
        tolerance = np.clip(4 * np.quantile(offsets, 0.25), self.radius / 4, self.radius / 2)
        return [self._along_line(line, float(tolerance)) for line in lines]

    def _along_line(self, line: shapely.Geometry, tolerance: float) -> Stretch:
        """Return the stretch of one line, which has gaps where the line has them or leaves the
        network."""
        parts, metres, unclear = self._matched(line, tolerance)
        covered = min(metres / line.length, 1.0) if parts else 0.0
        doubt = ""
        whole = WHOLE * line.length
        if metres + unclear < whole < self._matched(line.reverse(), tolerance)[1]:
            doubt = BACKWARDS
        elif unclear and not parts:
            doubt = "two roads fit it alike"
        elif not parts:
            doubt = f"no road runs along it within {tolerance:.0f} m"
        elif covered < 0.5 and metres < LONG_ENOUGH:
            doubt = f"only {covered:.0%} of it runs along a road"
        return Stretch(tuple(parts), covered=covered, doubt=doubt)

    def _matched(self, line: shapely.Geometry, tolerance: float) -> tuple[list[Part], float, float]:
        """Return the parts of links that a line follows, the metres of it that do so, and the
        metres that could lie on either of two roads."""
        if line.geom_type != "LineString":
            found = [self._matched(piece, tolerance) for piece in line.geoms if piece.length]
            pieces, lengths, doubted = zip(*found, strict=True)
            return list(chain(*pieces)), sum(lengths), sum(doubted)
        samples = int(np.clip(line.length / STEP + 2, 3, MOST_SAMPLES))
        step = line.length / (samples - 1)
        near = self._candidates(*_samples(line, samples), tolerance)
        parts: list[Part] = []
        metres = unclear = 0.0
        if np.isfinite(near.cost).any():
            arcs = self.tree.query(line, "dwithin", distance=3 * tolerance)
            ways = _Ways(self, np.union1d(arcs, near.arc), self.length, self.head[near.arc])
            states = self._cheapest_states(near, ways, step)
            unclear = step * np.count_nonzero(states == UNCLEAR)
            for is_off, run in groupby(range(samples), key=lambda sample: states[sample] >= OFF):
                on_road = list(run)
                if not is_off and len(on_road) > 1:
                    chosen = on_road, states[on_road]
                    route = ways.through(near.arc[chosen].tolist())
                    first, *_, last = near.along[chosen]
                    parts += self._parts(route, first, last)
                    driven = self._metres(route, first, last)
                    is_whole = len(on_road) == samples and driven > line.length - tolerance
                    metres += line.length if is_whole else min(driven, step * len(on_road))
        return parts, metres, unclear

    def _cheapest_states(self, near: _Candidates, ways: "_Ways", step: float) -> Array:
        """Return for each sample the place of its arc among its candidates, OFF or UNCLEAR. The
        samples are `step` metres apart."""
        before, after = np.s_[:-1, :, None], np.s_[1:, None, :]
        arc, onto = near.arc[before], near.arc[after]
        driven = near.along[after] - near.along[before]
        driven = driven + np.where(arc == onto, 0, self.length[arc] + ways.cost(arc, onto))
        # A line that is shifted as a whole keeps its offset from the road that it follows.
        drift = np.abs(near.offset[after] - near.offset[before])
        moves = np.full((len(driven), OFF + 1, OFF + 1), LEAVING)
        moves[:, :OFF, :OFF] = (np.abs(driven - step) + drift) / DETOUR
        moves[:, OFF, OFF] = 0
        costs = np.pad(near.cost, ((0, 0), (0, 1)), constant_values=1) * max(step / STEP, 1)

        totals = _least_totals(moves, costs)
        states = np.full(len(costs), totals[-1].argmin())
        for sample in reversed(range(len(moves))):
            states[sample] = (totals[sample] + moves[sample, :, states[sample + 1]]).argmin()

        # Where another road fits about as well for a while, neither is taken.
        with np.errstate(invalid="ignore"):
            through = totals + _least_totals(moves[::-1].swapaxes(1, 2), costs[::-1])[::-1] - costs
        on_road = np.flatnonzero(states != OFF)
        is_rival = through[:, :OFF] < totals[-1].min() + CLEAR_LEAD
        is_rival &= ~np.isin(near.arc, near.arc[on_road, states[on_road]])
        is_unclear = binary_opening(is_rival.any(axis=1), np.ones(3))
        return np.where(is_unclear, UNCLEAR, states)

    def between_points(self, ends: Array, metres: float) -> Stretch:
        """Return the stretch from the first of two points on the map to the second. It is the
        direct way by main roads that best fits their places, and its length in `metres` unless that
        is NaN."""
        near = self._candidates(ends, None, tolerance=self.radius / 2)
        if np.isinf(near.cost[:, 0]).any():
            return Stretch(doubt=f"no road lies within {self.radius:g} m of one of its ends")
        chord = shapely.LineString(ends)
        reach = np.fmax(chord.length, metres) + self.radius
        arcs = np.union1d(self.tree.query(chord, "dwithin", distance=reach / 2), near.arc)
        options = []
        for cost in self.length * self.dislike, self.length:
            ways = _Ways(self, arcs, cost, self.head[near.arc[0]])
            for one, other in product(*(np.flatnonzero(of < np.inf) for of in near.cost)):
                chosen = [0, 1], [one, other]
                route = ways.through(near.arc[chosen].tolist())
                if route and (driven := self._metres(route, *near.along[chosen])) > 0:
                    miss = abs(driven - np.nan_to_num(metres, nan=chord.length))
                    offsets = 2 * np.abs(near.offset[chosen]).clip(SLIVER).sum()
                    drift = abs(np.diff(near.offset[chosen])[0])
                    options.append(
                        (miss + offsets + drift, driven, route, near.along[chosen].tolist())
                    )
            if np.isnan(metres) or (options and abs(min(options)[1] - metres) < 2 * SLIVER):
                break
        if not options:
            return Stretch(doubt="no direct way leads from its start to its end")
        least, driven, route, along = min(options)
        rivals = (
            set(other[1:-1]) - set(route) for cost, _, other, _ in options if cost < least + SLIVER
        )
        allowed = OTHER_LENGTH["winding" if metres > WINDING * chord.length else "direct"]
        doubt = ""
        if abs(driven - metres) > allowed * metres + 2 * SLIVER:
            doubt = f"the way between its ends is {driven:,.0f} m long, and not {metres:,.0f} m"
        elif (apart := np.abs(near.offset[:, 0]).min()) > self.radius / 2:
            doubt = f"both its ends are {apart:.0f} m or more from a road"
        elif driven > 2 * reach:
            doubt = "no direct way leads from its start to its end"
        elif any(self.length[list(each)].sum() > driven / 2 for each in rivals) or (
            self._has_twin(route, arcs, slack=abs(driven - metres) + 2 * SLIVER)
        ):
            doubt = "several ways lead from its start to its end"
        return Stretch(tuple(self._parts(route, *along)), doubt=doubt)

    def _has_twin(self, route: list[int], arcs: Array, slack: float) -> bool:
        """Return whether a quite different way over the `arcs` has the route's ends, and its length
        within `slack` metres, as on a grid of streets. A slack of NaN finds none."""
        if len(route) < 4 or np.isnan(slack):
            return False
        cost = self.length * self.dislike
        cost[route] *= SHUNNED
        twin = _Ways(self, arcs, cost, self.head[route[:1]]).through([route[0], route[-1]])
        own, other = self.length[route].sum(), self.length[twin].sum()
        return abs(own - other) < slack and self.length[np.setdiff1d(twin, route)].sum() > own / 4

    def between_nodes(self, start: int, end: int) -> Stretch:
        """Return the direct way by main roads from one node to another."""
        first, last = np.flatnonzero(self.tail == start), np.flatnonzero(self.head == end)
        route = []
        if len(first) and len(last):
            chord = shapely.envelope(shapely.multilinestrings(self.line[[first[0], last[0]]]))
            arcs = self.tree.query(chord, "dwithin", distance=chord.length / 2)
            route = _Ways(self, arcs, self.length * self.dislike, np.array([start])).of(start, end)
        if not route:
            return Stretch(doubt=f"no direct way leads from node {start} to {end}")
        return Stretch(tuple(self._parts(route, 0.0, self.length[route[-1]])))

    def _candidates(self, points: Array, bearings: Array | None, tolerance: float) -> _Candidates:
        """Return the arcs within twice the `tolerance` of each point. Where the points have
        `bearings`, those that run the other way are left out."""
        shapes = shapely.points(points)
        point, arc = self.tree.query(shapes, "dwithin", distance=2 * tolerance)
        along = shapely.line_locate_point(self.line[arc], shapes[point])
        offset = (points[point] - points_at(self.line[arc], along)) @ [1, 1j]
        cost = (np.abs(offset).clip(SLIVER) / tolerance) ** 2 + (self.dislike[arc] - 1) / 4
        if bearings is not None:
            angle = angle_between(bearings_at(self.line[arc], along, STEP), bearings[point])
            cost += np.where(angle < 2 * ASKEW, (angle / ASKEW) ** 2, np.inf)

        order = np.lexsort((arc, cost, point))
        rank = np.arange(len(order)) - np.searchsorted(point[order], point[order])
        kept = order[rank < CANDIDATES]

        def by_point(values: Array, missing: float) -> Array:
            table = np.full((len(points), CANDIDATES), missing, values.dtype)
            table[point[kept], rank[rank < CANDIDATES]] = values[kept]
            return table

        return _Candidates(
            by_point(arc, 0), by_point(along, 0), by_point(offset, 0), by_point(cost, np.inf)
        )

    def _metres(self, route: list[int], first: float, last: float) -> float:
        """Return the length of a route from `first` metres along its first arc to `last` metres
        along its last."""
        return float(self.length[route[:-1]].sum() - first + last)

    def _parts(self, route: list[int], first: float, last: float) -> list[Part]:
        """Return the parts of that route, without the slivers that the points' errors leave."""
        lengths = self.length[route]
        spans = np.column_stack([0 * lengths, lengths])
        spans[0, 0], spans[-1, 1] = first, last
        shares = spans / lengths[:, None]
        if self._metres(route, first, last) > 4 * SLIVER:
            is_at_node = np.minimum(spans, lengths[:, None] - spans) < SLIVER
            shares = np.where(is_at_node, shares.round(), shares)
        return [
            Part(int(self.link_id[arc]), int(self.direction[arc]), start, end)
            for arc, (start, end) in zip(route, shares.round(4).tolist(), strict=True)
            if end > start
        ]


class _Ways:
    """The cheapest ways from some nodes, over just a few of the `arcs` of a graph. `cost` is by arc
    of the whole graph."""

    def __init__(self, graph: RoadGraph, arcs: Array, cost: Array, starts: Array) -> None:
        self.graph = graph
        self.starts = np.unique(starts)
        self.nodes = np.union1d(graph.tail[arcs], graph.head[arcs])
        arcs = arcs[np.argsort(-cost[arcs], kind="stable")]  # of parallel arcs, the cheapest stays
        ends = np.searchsorted(self.nodes, [graph.tail[arcs], graph.head[arcs]])
        self.arc_of = dict(zip(map(tuple, ends.T.tolist()), arcs.tolist(), strict=True))
        edges = cost[list(self.arc_of.values())], np.transpose(list(self.arc_of))
        self.costs, self.previous = dijkstra(
            csr_array(edges, shape=(len(self.nodes), len(self.nodes))),
            indices=np.searchsorted(self.nodes, self.starts),
            return_predecessors=True,
        )

    def cost(self, arc: Array, onto: Array) -> Array:
        """Return the cost from the end of each `arc` to the start of the next, `onto`."""
        start = np.searchsorted(self.starts, self.graph.head[arc])
        return self.costs[start, np.searchsorted(self.nodes, self.graph.tail[onto])]

    def of(self, start: int, end: int) -> list[int]:
        """Return the arcs from one node to another, or none if there is no way."""
        previous = self.previous[self.starts.searchsorted(start)]
        node = self.nodes.searchsorted(end)
        arcs = []
        while previous[node] >= 0:
            arcs.append(self.arc_of[previous[node], node])
            node = previous[node]
        return arcs[::-1]

    def through(self, arcs: list[int]) -> list[int]:
        """Return the whole route that takes these arcs in turn, or none if there is no way."""
        route = arcs[:1]
        for arc, onto in pairwise(arcs):
            if arc != onto:
                start, end = self.graph.head[arc], self.graph.tail[onto]
                if not (between := self.of(start, end)) and start != end:
                    return []
                route += [*between, onto]
        return route


def _least_totals(moves: Array, costs: Array) -> Array:
    """Return samples x states: the least cost of all samples up to each one, if it is in that
    state. `moves` has the cost from each state of a sample to each state of the next."""
    totals = costs.copy()
    for sample, move in enumerate(moves):
        totals[sample + 1] += (totals[sample, :, None] + move).min(axis=0)
    return totals


def _samples(line: shapely.LineString, number: int) -> tuple[Array, Array]:
    """Return evenly spaced points from a line's start to its end, and its bearing at each."""
    along = np.linspace(0, line.length, number)
    return points_at(line, along), bearings_at(line, along, STEP)
