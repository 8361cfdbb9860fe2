"""Results and matrices in memory. The judge is the same call on what was saved."""

import numpy as np
import pytest
from host import host

import aeq_odpfe

BACKWARDS = slice(None, None, -1)

pytestmark = pytest.mark.usefixtures("few_draws")


def estimated(case, **options):
    counts = case.counts.assign(
        count=case.counts["count"] * np.resize([1.2, 0.9, 1], len(case.counts))
    )
    with host.opened(case.folder) as project:
        return aeq_odpfe.estimate(host.project_assignment(project), counts, **options)


def test_comparing_a_result_on_its_own_times_with_other_matrices(village):
    result = estimated(village, calibrate_times="fitted", hold_out=0.3)
    village.add_matrix("other", trips=village.truth)
    result.save(village.folder, "new")
    saved = aeq_odpfe.compare(village.folder, "prior", ["other", "new"], village.counts)
    before = host.matrix_of(village.zones[BACKWARDS], trips=village.prior[BACKWARDS, BACKWARDS])
    found = aeq_odpfe.compare(village.folder, before, [village.truth, result], village.counts)
    assert found.candidates.to_numpy() == pytest.approx(saved.candidates.to_numpy(), nan_ok=True)
    assert [each.code for each in found.warnings] == [each.code for each in saved.warnings]
