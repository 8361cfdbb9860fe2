import numpy as np
import pytest

from aeq_odpfe.core.linear_algebra import (
    add_scaled,
    add_transpose,
    cholesky_inverse,
    robust_cholesky,
    times_own_transpose,
)
from aeq_odpfe.core.runtime import running


@pytest.mark.parametrize("rows", [1, 33, 520])  # within a tile, across tiles, and among threads
@pytest.mark.parametrize("order", ["C", "F"])
def test_dense_products_are_numpys(rows, order):
    rng = np.random.default_rng(rows)
    factor = np.asarray(rng.standard_normal((rows, 7)), order=order)
    square = np.asarray(rng.standard_normal((rows, rows)), order=order)
    with running(threads=2):
        product = times_own_transpose(factor)
        assert np.allclose(product, factor @ factor.T)
        assert np.array_equal(add_transpose(square.copy()), square + square.T)

        total = square.copy(order)
        add_scaled(total, scale=-2.5, term=product)
        assert np.allclose(total, square - 2.5 * product)

        covariance = product + np.eye(rows)
        inverse = cholesky_inverse(robust_cholesky(covariance.copy()))
        assert np.allclose(inverse @ covariance, np.eye(rows))
