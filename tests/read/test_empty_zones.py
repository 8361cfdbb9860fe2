"""A zone without trips in the prior, such as a new one, whose traffic has been counted."""

import numpy as np
import pytest
from findings import options_in, refused
from reading import table


@pytest.mark.parametrize("axis", [0, 1])
def test_it_is_named_with_a_remedy_that_works(village, axis):
    """Mill Lane, link 14, leads from the ring to zone 4 alone."""
    prior = village.prior.copy()
    np.moveaxis(prior, axis, 0)[3] = 0
    village.add_matrix("prior", trips=prior)
    site = "link 14 AB" if axis else "link 14 BA"
    for found in refused(*village.command("check", "--json")), village.refused():
        assert found["empty_zone"].ids == [4] and site in found["empty_zone"]
        assert "--grow-zeros" in options_in(found["empty_zone"])
        assert found.codes == ["empty_zone"]

    village.estimate("--check=none", "--grow-zeros=50", "--prior-error=2", name="grown")
    assert village.matrix("grown").sum(1 - axis)[3] == pytest.approx(
        village.truth.sum(1 - axis)[3], rel=0.2
    )


def test_for_trip_ends_and_turns(village):
    village.add_matrix("prior", trips=village.prior * [[1], [1], [0], [1], [1]])
    ends = village.write("ends.csv", table("zone production \n 3 500"))
    turns = village.write("turns.csv", table("from_link to_link count \n 16 1 80"))
    problem = village.refused("--trip-ends", ends, "--turns", turns)["empty_zone"]
    assert problem.ids == [3] and "link 16 BA, link 16 to 1, zone 3" in problem
