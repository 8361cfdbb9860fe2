"""Small random networks with turn restrictions."""

from dataclasses import replace

import numpy as np
import pandas as pd
from networks import Case, links_of, read

from aeq_odpfe.core.turns import NODES, TurnRules

UNCONGESTED = {"parameters": {"alpha": 0, "beta": 1}}


def with_rules(model, rows, allows_u_turns=False):
    """`rows` are (from, via, to, penalty)."""
    table = pd.DataFrame(rows, columns=[*NODES, "penalty"]).assign(id=range(len(rows)))
    classes = [replace(of, turn_rules=TurnRules(table, allows_u_turns)) for of in model.classes]
    return replace(model, classes=tuple(classes))


def random_model(seed, through, allows_u_turns):
    """A ring with chords, some of them parallel or one-way, and a spur."""
    rng = np.random.default_rng(seed)
    ring = rng.permutation(7) + 1
    pairs = [*zip(ring, np.roll(ring, 1), strict=True), (rng.choice(ring), 8)]
    pairs += [rng.choice(ring, 2, replace=False) for _ in range(4)]
    rows = [(a, b, rng.uniform(1, 3), 50) for a, b in pairs]
    links = links_of(rows, direction=np.r_[[0] * 8, rng.integers(-1, 2, 4)])
    case = Case(links, [1, 2, 3], None, rng.uniform(5, 30, (3, 3)) * (1 - np.eye(3)), through=True)
    model = read(case.assignment(**UNCONGESTED)).model
    model = replace(model, classes=(replace(model.classes[0], through_centroids=through),))
    turns = np.unique(model.network.nodes_of(model.network.turns), axis=0)
    chosen = turns[rng.choice(len(turns), rng.integers(1, 16), replace=False)]
    rows = [(*nodes, rng.choice([np.inf, np.inf, 0, rng.uniform(0, 9)])) for nodes in chosen]
    for _ in range(4):  # and bans that are sure to be in the way
        pair = rng.choice(3, 2, replace=False) + 1
        _, walk = cheapest_walk(with_rules(model, rows, allows_u_turns), *pair)
        for nodes in model.network.nodes_of(np.array([walk[-2:]])) if len(walk) > 1 else ():
            rows = [row for row in rows if row[:3] != tuple(nodes)] + [(*nodes, np.inf)]
    return with_rules(model, rows, allows_u_turns)


def cheapest_walk(model, origin, destination):
    """Its cost and its arcs, from all that take no arc twice."""
    network, (users,) = model.network, model.classes
    listed = {tuple(row[:3]): row[3] for row in users.turn_rules.rows.to_numpy()}
    ends, time = network.ends.tolist(), network.delay[:, 0]
    best = np.inf, ()
    waiting = [(time[arc], (arc,)) for arc in range(network.arcs) if ends[arc][0] == origin]
    while waiting:
        cost, walk = waiting.pop()
        start, via = ends[walk[-1]]
        if via == destination:
            best = min(best, (cost, walk))
        elif cost < min(best[0], 45) and (users.through_centroids or via > 3):
            for arc, (tail, head) in enumerate(ends):
                if tail == via and arc not in walk:
                    is_banned = head == start and not users.turn_rules.allows_u_turns
                    penalty = listed.get((start, via, head), np.inf if is_banned else 0)
                    waiting += [(cost + penalty + time[arc], (*walk, arc))] * bool(penalty < np.inf)
    return best
