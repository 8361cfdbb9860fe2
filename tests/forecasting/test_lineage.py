"""Which zones became which, in a synthetic town of 64 zones whose changes are known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aeq_odpfe.forecasting.lineage import Lineage

NO_TABLE = pd.DataFrame({"old": [], "new": []}, dtype="Int64")


def town(rng):
    """Each zone is a row of its old zones, its place and its trips."""
    places = 1000 * np.argwhere(np.ones((8, 8))) + rng.normal(0, 100, (64, 2))
    return [([zone], places[zone], rng.lognormal(6, 0.5)) for zone in range(64)]


def zoning(rows, ids, host=None, is_of_scheme=False):
    """A zone has its old zones' connectors, or else the `host`'s."""
    gates = [frozenset(100 + zone for zone in row[0] or [host]) for row in rows]
    frame = pd.DataFrame([row[1] for row in rows], ids, ["x", "y"]).assign(z=0.0, point=None)
    return frame.assign(outline=None, gates=gates, gate_places=gates, is_of_scheme=is_of_scheme)


def assert_traced(today, later, ids, growth=1.3, **options):
    ends = (
        pd.Series([row[2] for row in today]),
        growth * pd.Series([row[2] for row in later], ids),
    )
    zonings = zoning(today, range(64)), zoning(later, ids, **options)
    pairs = Lineage(*zonings, ends, NO_TABLE, "later").pairs
    wanted = {(zone, own) for own, row in zip(ids, later, strict=True) for zone in row[0]}
    assert set(zip(pairs["old"], pairs["new"], strict=True)) == wanted
    assert pairs.groupby("old")["share"].sum().tolist() == pytest.approx(np.ones(64))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_any_mix_of_changes_is_found_whatever_the_new_ids(seed):
    """Four zones are split, two pairs are merged and one zone is new."""
    rng = np.random.default_rng(seed)
    today = town(rng)
    _, places, trips = (np.array(column) for column in zip(*today, strict=True))
    first, second, *parents, host = rng.choice(np.arange(0, 64, 4), 7, replace=False)
    later = list(today)
    for zone in parents:
        parts = 0.1 + 0.7 * rng.dirichlet(np.ones(3))
        moves = rng.normal(0, 150, (3, 2)) * np.c_[[rng.integers(2), 1, 1]]
        later[zone] = None
        later += [([zone], places[zone] + moves[n], parts[n] * trips[zone]) for n in range(3)]
    for zone in first, second:
        both = [zone, zone + 1]
        later[zone : zone + 2] = (both, places[both].mean(axis=0), trips[both].sum()), None
    later = [*filter(None, later), ([], places[host] + 200, 0.5 * trips[host])]
    assert_traced(today, later, rng.permutation(len(later)), host=host)


def test_a_zone_that_doubles_keeps_all_its_parts():
    """Either part alone has the usual growth."""
    today = town(rng := np.random.default_rng(0))
    _, place, trips = today[20]
    later = [*today[:20], *today[21:], ([20], place + 200, trips), ([20], place - 200, trips)]
    assert_traced(today, later, 1 + np.arange(65), growth=rng.lognormal(0.2, 0.05, 65))


def test_a_scheme_s_development_is_no_part_of_a_neighbour_that_grows_slowly():
    today = town(rng := np.random.default_rng(0))
    _, place, trips = today[20]
    growth = rng.lognormal(0.2, 0.1, 65)
    growth[20] = 1.05
    later = [*today, ([], place + 200, 0.15 * trips)]
    assert_traced(today, later, range(65), growth, host=20, is_of_scheme=np.arange(65) == 64)
