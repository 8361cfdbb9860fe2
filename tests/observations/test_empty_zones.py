"""A zone without trips in the prior, such as a new one, whose traffic has been counted."""

import numpy as np
import pytest
from reading import table, warnings_of


@pytest.mark.parametrize("axis", [0, 1])
def test_it_is_named_with_a_remedy_that_works(village, axis):
    """Mill Lane, link 14, leads from the ring to zone 4 alone."""
    prior = village.prior.copy()
    np.moveaxis(prior, axis, 0)[3] = 0
    village.add_matrix("prior", trips=prior)
    site = "link 14 AB" if axis else "link 14 BA"
    message = f"none to, zone 4, yet these counts have traffic there: {site}"
    assert message in warnings_of(village)
    warnings = " ".join(village.estimate("--check=none")["warnings"])
    assert message in warnings and "--grow-zeros" in warnings and "No path" not in warnings

    village.estimate("--check=none", "--grow-zeros=50", "--prior-error=2", name="grown")
    assert village.matrix("grown").sum(1 - axis)[3] == pytest.approx(
        village.truth.sum(1 - axis)[3], rel=0.2
    )


def test_for_trip_ends_and_turns(village):
    village.add_matrix("prior", trips=village.prior * [[1], [1], [0], [1], [1]])
    ends = village.write("ends.csv", table("zone production \n 3 500"))
    turns = village.write("turns.csv", table("from_link to_link count \n 16 1 80"))
    warnings = warnings_of(village, "--trip-ends", ends, "--turns", turns)
    assert "there: link 16 BA, link 16 to 1, zone 3." in warnings
