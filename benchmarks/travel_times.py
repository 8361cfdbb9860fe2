"""How well synthetic vendors' lines are matched to the real streets of the example, and how long a
million rows of times take to read.

    python benchmarks/travel_times.py EXAMPLE_PROJECT

A line follows a route of 300 to 2,000 m that mostly keeps straight on, and begins and ends anywhere
on a link. Its length is matched rightly where the stretch overlaps the true one, and wrongly on any
link or direction that the route does not take.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from aeq_odpfe.project.links import read_roads
from aeq_odpfe.read.directions import angle_between
from aeq_odpfe.read.matching import RoadGraph
from aeq_odpfe.read.road_map import RoadMap

LINES = 1000
OFFSET = 8.0
ROWS = 1_000_000


def routes(graph, rng, is_taken):
    """Yield each route's line, and the span that it covers of each link and direction."""
    roads = graph.roads
    links = np.array([roads.place_of[link] for link in graph.link_id])
    bearing = roads.heading(links, graph.direction)
    leaving = defaultdict(list)
    for arc in np.flatnonzero(is_taken[links]):
        leaving[graph.tail[arc]].append(arc)
    odds = graph.length * is_taken[links]
    while True:
        route, metres = [rng.choice(len(odds), p=odds / odds.sum())], rng.uniform(300, 2000)
        while graph.length[route].sum() < metres:
            onward = leaving[graph.head[route[-1]]]
            onward = [arc for arc in onward if graph.head[arc] not in graph.tail[route]]
            if not onward:
                break
            turn = angle_between(bearing[onward], bearing[route[-1]])
            route.append(onward[np.argmin(turn + rng.exponential(30, len(onward)))])
        spans = np.tile([0.0, 1.0], (len(route), 1))
        spans[0, 0], spans[-1, 1] = rng.random(2)
        if np.diff(spans).ravel() @ graph.length[route] >= 300:
            pairs = list(zip(route, spans, strict=True))
            parts = [substring(graph.line[arc], *span, normalized=True) for arc, span in pairs]
            line = shapely.remove_repeated_points(
                shapely.LineString(shapely.get_coordinates(parts))
            )
            yield line, {(graph.link_id[arc], graph.direction[arc]): span for arc, span in pairs}


def shifted(line, rng):
    angle = rng.uniform(0, 2 * np.pi)
    return shapely.transform(line, lambda xy: xy + OFFSET * np.r_[np.cos(angle), np.sin(angle)])


def to_one_side(line, rng):
    beside = line.offset_curve(rng.choice([-OFFSET, OFFSET]))
    return shapely.LineString(shapely.get_coordinates(beside))


def scattered(line, rng):
    return shapely.transform(line.simplify(3), lambda xy: xy + rng.normal(0, OFFSET, xy.shape))


def report(name, roads, model, cases, match):
    """Print the shares of the lines' length. Right is of what the `model` has of it."""
    start = time.perf_counter()
    stretches = match([line for line, _ in cases])
    seconds = time.perf_counter() - start
    length = dict(zip(roads.link_id, roads.length, strict=True))
    right = wrong = there = 0.0
    for (_, spans), stretch in zip(cases, stretches, strict=True):
        for (link, _), (begin, end) in spans.items():
            there += (end - begin) * length[link] * (link in model.place_of)
        for link, direction, begin, end in () if stretch.doubt else stretch.parts:
            if (span := spans.get((link, direction))) is None:
                wrong += (end - begin) * length[link]
            else:
                right += max(min(end, span[1]) - max(begin, span[0]), 0) * length[link]
    whole = sum(line.length for line, _ in cases)
    print(f"{name}: {right / there:.1%} right, {wrong / whole:.2%} wrong, in {seconds:.1f} s")


def matching(links):
    rng = np.random.default_rng(0)
    roads = RoadMap(links)
    graph = RoadGraph(roads, radius=100)
    is_main = roads.road_class != "minor"
    for name, is_taken in ("Main roads", is_main), ("All streets", roads.is_road):
        drawn = routes(graph, rng, is_taken)
        cases = [next(drawn) for _ in range(LINES)]
        for moved in shifted, to_one_side, scattered:
            off = [(moved(line, rng), spans) for line, spans in cases]
            report(f"{name}, {moved.__name__}", roads, roads, off, graph.along_lines)

        def by_ends(lines):
            ends = [np.array(line.coords)[[0, -1]] for line in lines]
            return list(map(graph.between_points, ends, shapely.length(lines)))

        off = [(shifted(line, rng), spans) for line, spans in cases]
        if is_taken is is_main:
            report(f"{name}, only the ends and length", roads, roads, off, by_ends)
            direct = [
                case
                for case in off
                if case[0].length < 1.25 * shapely.distance(*shapely.get_point(case[0], [0, -1]))
            ]
            report(
                f"The same, of the {len(direct)} that hardly wind", roads, roads, direct, by_ends
            )

    main = RoadMap(links[links["link_id"].isin(roads.link_id[is_main])])
    off = [
        (shapely.transform(line, lambda xy: main.in_metres(roads.in_degrees(xy))), spans)
        for line, spans in off
    ]
    report(
        "All streets, on a model of main roads", roads, main, off, RoadGraph(main, 100).along_lines
    )


def reading(folder, links):
    """Time `check` on NPMRDS's two files, with a thousand readings for each segment."""
    rng = np.random.default_rng(0)
    roads = RoadMap(links)
    drawn = routes(RoadGraph(roads, radius=100), rng, roads.road_class != "minor")
    lines = [shifted(next(drawn)[0], rng) for _ in range(LINES)]
    ends = [roads.in_degrees(np.array(line.coords)[[0, -1]]).ravel() for line in lines]
    names = ["start_longitude", "start_latitude", "end_longitude", "end_latitude"]
    segments = pd.DataFrame(ends, columns=names).assign(miles=shapely.length(lines) / 1609.344)
    segments["tmc"] = [f"101+{number:05}" for number in range(LINES)]
    stamps = pd.date_range("2024-03-05", periods=ROWS // LINES, freq="5min")
    rows = segments.merge(pd.DataFrame({"measurement_tstamp": stamps}), how="cross")
    rows = rows.assign(tmc_code=rows["tmc"], speed=rng.uniform(15, 35, ROWS), reference_speed=35)
    rows["travel_time_seconds"] = 3600 * rows["miles"] / rows["speed"]
    with tempfile.TemporaryDirectory() as scratch:
        segments.to_csv(Path(scratch, "TMC_Identification.csv"), index=False)
        file = Path(scratch, "Readings.csv")
        rows.drop(columns=list(segments)).to_csv(file, index=False, float_format="%.2f")
        command = [Path(sys.executable).with_name("aeq-odpfe"), "check", "--travel-times", file]
        command += ["--config", folder / "odpfe.yml", "--overwrite"]
        command += ["--where", "measurement_tstamp=*"]
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    print(
        f"check with {ROWS:,} rows: {time.perf_counter() - start:.0f} s "
        f"({usage.ru_utime + usage.ru_stime:.0f} s of CPU), {usage.ru_maxrss / 1e6:.2f} GB"
    )


if __name__ == "__main__":
    project = Path(sys.argv[1])
    all_links = read_roads(project)
    for_cars = all_links[all_links["modes"].str.contains("c")]
    matching(for_cars)
    reading(project, for_cars)
