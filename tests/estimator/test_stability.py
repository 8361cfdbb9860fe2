"""What must make no difference to the matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from networks import Case, Users, links_of, read

import aeq_odpfe
from aeq_odpfe.core.runtime import running
from aeq_odpfe.routes.equilibrium import equilibrate


def city(time_error):
    """A 14 x 14 grid with 90 zones on connectors, large enough for several batches of origins.
    Its link times are off by `time_error` from those that the counts come from."""
    rng = np.random.default_rng(7)
    node = 100 + np.arange(196).reshape(14, 14)
    pairs = [
        pair for rows in (node, node.T) for row in rows for pair in zip(row, row[1:], strict=False)
    ]
    rows = [(a, b, rng.choice([2, 3]), rng.uniform(600, 1800)) for a, b in pairs]
    zones = list(range(1, 91))
    rows += [(zone, rng.choice(node.ravel()), 1, 1e5) for zone in zones]
    truth = rng.lognormal(0.5, 0.8, (90, 90)) * (1 - np.eye(90))
    prior = truth * rng.lognormal(-0.1, 0.2, (90, 1)) * rng.lognormal(0, 0.3, (90, 90))
    case = Case(links_of(rows, direction=0), zones, truth, prior)
    counts = case.flows(truth, gap=1e-4).sample(frac=1, random_state=rng).query("count > 20")[:150]
    counts["count"] *= rng.normal(1, 0.05, 150)
    counts.iloc[0, 2] *= 2
    times = case.links["free_flow_time"] * rng.lognormal(0, time_error, len(rows))
    return replace(case, links=case.links.assign(free_flow_time=times), counts=counts)


def estimate(case, **options):
    return aeq_odpfe.estimate(case.assignment(), case.counts, check="none", **options)


@pytest.fixture(
    scope="module",
    params=[(0, "counts"), (0.3, "counts"), (0.3, "balanced")],
    ids=["right network", "wrong network, close fit", "wrong network"],
)
def setting(request):
    return request.param


@pytest.fixture(scope="module")
def case(setting):
    return city(setting[0])


@pytest.fixture(scope="module")
def trips_of(setting):
    return lambda case, **options: estimate(case, aim=setting[1], **options).matrices["trips"]


@pytest.fixture(scope="module")
def plain(case, trips_of):
    return trips_of(case)


def shift(matrix, plain):
    return np.abs(matrix - plain).sum() / plain.sum()


def test_a_rerun_is_the_same_to_the_last_bit(case, plain, trips_of):
    assert np.array_equal(trips_of(case), plain)
    assert shift(case.prior, plain) > 0.03


def test_threads(case, plain, trips_of, eight_cores):
    assert shift(trips_of(case, threads=3), plain) < 1e-4


def test_the_order_of_the_rows(case, plain, trips_of):
    shuffled = replace(case, counts=case.counts.sample(frac=1, random_state=0))
    assert shift(trips_of(shuffled), plain) < 1e-4


def test_a_tiny_change_of_the_counts(case, plain, trips_of):
    noise = np.random.default_rng(0).normal(1, 1e-4, len(case.counts))
    nudged = replace(case, counts=case.counts.assign(count=case.counts["count"] * noise))
    assert shift(trips_of(nudged), plain) < 1e-3


def test_a_tiny_change_of_the_link_times(case, plain, trips_of):
    noise = np.random.default_rng(0).normal(1, 1e-6, len(case.links))
    links = case.links.assign(free_flow_time=case.links["free_flow_time"] * noise)
    assert shift(trips_of(replace(case, links=links)), plain) < 5e-3  # many routes tie


def renumbered(case, rng):
    """With new ids for all zones, nodes and links. Also returns each old zone's new place."""
    nodes = np.unique(case.links[["a_node", "b_node"]])
    node_id = pd.Series(rng.permutation(nodes), nodes)
    link_id = pd.Series(rng.permutation(case.links["link_id"]), case.links["link_id"])
    links = case.links.assign(
        link_id=case.links["link_id"].map(link_id),
        a_node=case.links["a_node"].map(node_id),
        b_node=case.links["b_node"].map(node_id),
    )
    zones = node_id[case.zones].to_numpy()
    order = np.argsort(zones)
    new = replace(
        case,
        links=links.sort_values("link_id", ignore_index=True),
        zones=zones[order].tolist(),
        prior=case.prior[np.ix_(order, order)],
        counts=case.counts.assign(link_id=case.counts["link_id"].map(link_id)),
    )
    return new, np.argsort(order)


def test_the_numbering_of_zones_nodes_and_links(case, plain, trips_of):
    other, place = renumbered(case, np.random.default_rng(0))
    assert shift(trips_of(other)[np.ix_(place, place)], plain) < 1e-3


@pytest.fixture(scope="module")
def corridor():
    """Four zones, two congested links side by side, and exact counts on both."""
    rows = [(1, 5, 1, 9e3), (2, 5, 1, 9e3), (5, 6, 2, 800), (5, 6, 2.1, 400), (6, 3, 1, 9e3)]
    links = links_of([*rows, (6, 4, 1, 9e3)], direction=0)
    truth = np.array([[0, 200, 500, 250], [90, 0, 150, 300], [300, 120, 0, 80], [60, 400, 50, 0.0]])
    case = Case(links, [1, 2, 3, 4], truth, 0.8 * truth)
    return replace(case, counts=case.flows(truth, gap=1e-7))


def test_identical_cores_are_treated_alike(corridor):
    cores = {f"core{number}": corridor.prior / 8 for number in range(8)}
    assignment = corridor.assignment(classes=[Users("all", cores)])
    first, *others = aeq_odpfe.estimate(assignment, corridor.counts).matrices.values()
    assert first.sum() / (corridor.prior.sum() / 8) == pytest.approx(1.25, abs=0.02)
    assert all(core == pytest.approx(first, rel=1e-9) for core in others)


@pytest.mark.parametrize("seed", range(3))
def test_the_verdict_does_not_depend_on_the_numbering(corridor, seed):
    other, _ = renumbered(corridor, np.random.default_rng(seed))
    ours, theirs = estimate(corridor).summary, estimate(other).summary
    assert ours["converged"] and theirs["converged"]
    assert theirs["objective"] == pytest.approx(ours["objective"], rel=1e-3)


def test_a_restart_reaches_the_same_flows_on_any_number_of_threads(eight_cores):
    inputs = read(city(0).assignment())
    given = inputs.model, inputs.cells
    start = equilibrate(*given, 0.7 * inputs.cells.prior, gap=1e-6)
    shares = [batch.share.copy() for batch in start.bushes[0]]
    alone = equilibrate(*given, inputs.cells.prior, start, 1e-9)
    with running(threads=3) as run:
        assert run.threads == 3 and len(start.bushes[0]) > 1
        assert np.array_equal(
            equilibrate(*given, inputs.cells.prior, start, 1e-9).load[0], alone.load[0]
        )
    afresh = equilibrate(*given, inputs.cells.prior, gap=1e-9)
    assert alone.load[0] == pytest.approx(afresh.load[0], abs=0.5)
    for batch, old in zip(start.bushes[0], shares, strict=True):
        assert np.array_equal(batch.share, old)
