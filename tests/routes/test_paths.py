from itertools import pairwise

import numpy as np
import pytest
from findings import options_in, refusing
from host import host
from hypothesis import given
from hypothesis import strategies as st
from networks import Case, Users, assigned, in_table_order, links_of, read, rmse
from scipy.sparse import csr_array, eye_array, kronsum, vstack
from scipy.sparse.csgraph import dijkstra

from aeq_odpfe.core.cells import Cells
from aeq_odpfe.core.network import Model, Network, UserClass
from aeq_odpfe.routes.bushes import grow, load, shortest_bushes
from aeq_odpfe.routes.decomposition import equilibrium_paths
from aeq_odpfe.routes.delay_functions import times_and_slopes
from aeq_odpfe.routes.delta_and_m import cell_of_paths, cost_identical_paths, shares_of
from aeq_odpfe.routes.equilibrium import equilibrate, paired_segments, update_shares
from aeq_odpfe.routes.loading import traffic_of
from aeq_odpfe.routes.shortest_paths import graph_of as kernel_graph
from aeq_odpfe.routes.shortest_paths import shortest_tree_near

VDFS = {
    "bpr": {"alpha": 0.5, "beta": 3.3},
    "bpr2": {"alpha": 0.15, "beta": 2},
    "conical": {"alpha": 4, "beta": 7 / 6},
    "inrets": {"alpha": 0.9},
    "akcelik": {"alpha": 0.9, "tau": 400, "length": "free_flow_time"},
}


def enumerate_paths(arcs, nodes, zones, pairs, through, tolerance, cap=10**6, room=10**8):
    """`arcs` are (tail, head, cost), sorted. Returns each pair's paths, and the pairs capped."""
    tail, head, cost = np.array(arcs).T
    ends = tail.astype(np.int32), head.astype(np.int32)
    network = Network(None, None, None, *ends, nodes, np.arange(zones), "bpr", *[None] * 4)
    model = Model(network, (UserClass("", "", "", None, 0 * cost, 1, through),), None)
    origin, destination = np.array(pairs, np.int32).T.copy()
    cells = Cells(0 * origin, origin, destination, *[np.ones(len(pairs))] * 6, 0, zones)
    blocks, capped = cost_identical_paths(model, cells, cost.astype(float), tolerance, cap, room)
    found = [
        [tuple(p.arcs[p.first_arc[i] : p.first_arc[i + 1]][::-1].tolist()) for i in range(a, b)]
        for p in (block.paths for block in blocks)
        for a, b in zip(p.first_path, p.first_path[1:], strict=False)
    ]
    return found, capped


def brute_force(arcs, origin, destination, blocked, visited=()):
    if origin == destination:
        yield ()
    elif not visited or origin >= blocked:
        for arc, (tail, head, _) in enumerate(arcs):
            if tail == origin and head not in (*visited, origin):
                for rest in brute_force(arcs, head, destination, blocked, (*visited, origin)):
                    yield (arc, *rest)


@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([0, 1e-5, 0.26, 1.1]),
    st.sampled_from([2, 1000]),
)
def test_paths_are_those_of_brute_force(seed, through, tolerance, cap):
    """With parallel arcs, loops, ties and zero-cost cycles."""
    rng = np.random.default_rng(seed)
    arcs = sorted(
        [(0, 1, 9), *((*rng.integers(7, size=2).tolist(), int(rng.integers(4))) for _ in range(24))]
    )

    def cost(path):
        return sum(arcs[arc][2] for arc in path)

    every = {
        (o, d): [*brute_force(arcs, o, d, 0 if through else 3)]
        for o in range(3)
        for d in range(3)
        if o != d
    }
    wanted = {
        pair: [p for p in paths if cost(p) <= (1 + tolerance) * min(map(cost, paths))]
        for pair, paths in every.items()
        if paths
    }
    found, capped = enumerate_paths(arcs, 7, 3, list(wanted), through, tolerance, cap)
    assert capped == sum(len(paths) > cap for paths in wanted.values())
    for ours, theirs in zip(found, wanted.values(), strict=True):
        assert len({*ours}) == len(ours) and {*ours} <= {*theirs}
        assert list(map(cost, ours)) == sorted(map(cost, theirs))[:cap]


def test_a_cluster_of_zero_cost_arcs_is_no_trap():
    cluster = [(a, b, 0) for a in range(2, 32) for b in range(2, 32) if a != b]
    found, capped = enumerate_paths(
        sorted([(0, 2, 1), (2, 1, 1), *cluster]), 32, 2, [(0, 1)], False, 1e-5
    )
    assert (len(found[0]), capped) == (1, 0)


def test_too_many_paths_are_refused():
    ladder = [(a, b, 1) for a, b in zip([0, *range(2, 22)], [*range(2, 22), 1], strict=True)] * 2
    with refusing("too_many_paths") as found:
        enumerate_paths(sorted(ladder), 22, 2, [(0, 1)], False, 0, room=10_000)
    assert "--tolerance" in options_in(found[0])


@pytest.mark.parametrize("vdf", VDFS)
def test_delay_functions_are_aequilibraes(shared_grid, vdf):
    network = read(shared_grid.assignment(vdf=vdf, parameters=VDFS[vdf])).model.network
    free, capacity, *parameters = network.delay.T.copy()
    load = capacity * np.linspace(0, 2.5, network.arcs)
    expected = host.times_at(
        vdf, load, free, capacity, **dict(zip(VDFS[vdf], parameters, strict=False))
    )
    times, slopes = times_and_slopes(network, load)
    assert times == pytest.approx(expected, rel=1e-12)
    rise = times_and_slopes(network, load + 1e-3)[0] - times_and_slopes(network, load - 1e-3)[0]
    assert slopes[1:] == pytest.approx(rise[1:] / 2e-3, rel=1e-4, abs=1e-10)


def own_flows(assignment, gap=1e-8):
    inputs = read(assignment)
    state = equilibrate(inputs.model, inputs.cells, inputs.cells.prior, gap=gap)
    assert state.gap < 100 * gap
    traffic = traffic_of(inputs.model, inputs.cells, state)
    return in_table_order(inputs.model.network, traffic.on_arcs)


@pytest.mark.parametrize("vdf", VDFS)
def test_equilibrium_is_aequilibraes(shared_grid, vdf):
    assignment = shared_grid.assignment(vdf=vdf, parameters=VDFS[vdf], gap=1e-4)
    flows = own_flows(assignment)[0]
    assert rmse(flows - assigned(assignment)["count"]) < 0.025 * flows.mean()


def test_equilibrium_with_classes_tolls_and_a_preload(shared_grid):
    rng, case = np.random.default_rng(0), shared_grid
    links = case.links.assign(toll=rng.uniform(0, 6, len(case.links)))
    classes = [
        Users("car", {"car": 0.5 * case.truth}),
        Users("truck", {"truck": 0.15 * case.truth}, pce=2.5, vot=4, toll="toll", multiplier=2),
    ]
    preload = case.counts.drop(columns="count").assign(preload=rng.uniform(0, 600, 360))
    options = {"algorithm": "msa", "gap": 4e-4, "preload": preload}
    assignment = host.assignment_of(links, case.zones, classes, through=True, **options)
    for flows, core in zip(own_flows(assignment), ["car", "truck"], strict=True):
        assert rmse(flows - assigned(assignment, core)["count"]) < 0.06 * flows.mean()


def test_classes_that_could_swap_routes_split_as_aequilibraes_do(shared_grid):
    """Few links are tolled, so the equilibrium alone leaves the classes' flows open."""
    case = shared_grid
    links = case.links.assign(toll=3.0 * (case.links["link_id"] % 20 == 0))
    classes = [
        Users("car", {"car": 0.5 * case.truth}),
        Users("truck", {"truck": 0.3 * case.truth}, toll="toll"),
    ]
    assignment = host.assignment_of(links, case.zones, classes, through=True, gap=2e-5)
    for flows, core in zip(own_flows(assignment), ["car", "truck"], strict=True):
        assert rmse(flows - assigned(assignment, core)["count"]) < 0.025 * flows.mean()


def test_routes_that_tie_without_congestion_share_evenly():
    rows = [(1, 3, 1, 99), (3, 4, 2, 99), (3, 4, 2, 99), (4, 2, 1, 99)]
    case = Case(links_of(rows), [1, 2], None, np.array([[0, 50.0], [0, 0]]))
    flows = own_flows(case.assignment(parameters={"alpha": 0, "beta": 4}))[0]
    assert flows == pytest.approx([50, 25, 25, 50], abs=0.01)


def test_listed_paths_add_up_to_the_equilibrium_and_are_shortest(shared_sioux):
    inputs = read(shared_sioux.assignment())
    model, cells = inputs.model, inputs.cells
    state = equilibrate(model, cells, cells.prior, gap=1e-10)
    blocks = equilibrium_paths(model, cells, state)
    delta = vstack([block.incidence(model.network.arcs) for block in blocks])
    cell, share = cell_of_paths(blocks), shares_of(blocks)
    assert np.bincount(cell, share) == pytest.approx(1)
    assert (share * cells.prior[cell]) @ delta == pytest.approx(state.load[0], abs=1e-3)
    least = dijkstra(csr_array((state.times[0], (model.network.tail, model.network.head))))
    assert delta @ state.times[0] == pytest.approx(least[cells.origin, cells.destination][cell])


def test_a_bush_without_flow_becomes_the_shortest_tree_at_once(shared_grid):
    inputs = read(shared_grid.assignment())
    network = inputs.model.network
    graph = kernel_graph(network, through_centroids=True)
    before, cost = np.random.default_rng(0).lognormal(0, 2, (2, network.arcs))
    bushes = shortest_bushes(graph, before, np.array([0]))
    arcs = grow(graph, cost, bushes, np.zeros((inputs.cells.zones,) * 2)).bushes.arcs
    least = dijkstra(csr_array((cost, (network.tail, network.head))), indices=0)
    assert len(arcs) == network.nodes - 1
    assert least[network.tail[arcs]] + cost[arcs] == pytest.approx(least[network.head[arcs]])


@pytest.mark.parametrize("noise", [0.01, 0.3, 3])
def test_a_tree_is_found_from_a_bush_however_far_off(noise):
    """On a large grid, where much noise makes the search start afresh."""
    line = eye_array(100, k=1) + eye_array(100, k=-1)
    tail, head = kronsum(line, line, format="csr").nonzero()
    nodes = 100 * 100
    network = Network(None, None, None, tail, head, nodes, np.arange(2), "bpr", *[None] * 4)
    graph = kernel_graph(network, through_centroids=True)
    rng = np.random.default_rng(0)
    before = rng.lognormal(0, 1, len(tail))
    cost = before * rng.lognormal(0, noise, len(tail))
    bush = shortest_bushes(graph, before, np.array([0])).arcs
    least, arc_in = shortest_tree_near(graph, cost, 0, bush)
    assert least == pytest.approx(dijkstra(csr_array((cost, (tail, head))), indices=0))
    assert least[1:] == pytest.approx((least[tail] + cost)[arc_in[1:]])


@given(st.integers(0, 10**6))
def test_bushes_keep_their_trips_and_their_order_whatever_the_costs(seed):
    """Costs that change wildly make shortcuts that would close cycles."""
    rng = np.random.default_rng(seed)
    nodes = 12
    is_arc = (rng.random((nodes, nodes)) < 0.3) | np.roll(np.eye(nodes, dtype=bool), 1, axis=1)
    tail, head = np.nonzero(is_arc & ~np.eye(nodes, dtype=bool))
    network = Network(None, None, None, tail, head, nodes, np.arange(6), "bpr", *[None] * 4)
    graph = kernel_graph(network, through_centroids=True)
    trips = np.zeros((6, 6))
    trips[0, 1:] = rng.integers(3, size=5)
    bushes = shortest_bushes(graph, np.ones(len(tail)), np.array([0]))
    for cost in rng.lognormal(0, 2, (8, len(tail))):
        flows = load(graph, bushes, trips)
        growth = grow(graph, cost, bushes, trips)
        bushes = growth.bushes
        least = dijkstra(csr_array((cost, (tail, head))), indices=0)
        assert growth.least_cost == pytest.approx(trips[0] @ least[:6])
        assert growth.total_cost == pytest.approx(flows @ cost)
        assert load(graph, bushes, trips) == pytest.approx(flows)
        assert {*head[bushes.arcs]} == {*range(1, nodes)}
        for place, arc in enumerate(bushes.arcs):
            assert tail[arc] not in head[bushes.arcs[place:]]

        segments = paired_segments(graph, bushes, trips)
        runs = [slice(*ends) for ends in pairwise(segments.first)]
        for busy, short in zip(runs[::2], runs[1::2], strict=True):
            moved = rng.choice([0.5, 1]) * segments.flows[segments.slots[busy]].min()
            for run, change in (busy, -moved), (short, moved):
                segments.flows[segments.slots[run]] += change
                flows[segments.arcs[run]] += change
        update_shares(bushes, segments)
        assert load(graph, bushes, trips) == pytest.approx(flows, abs=1e-9)
