"""Cross-products, whichever way they are worked out."""

import numpy as np
import pytest

from bayes_coxiv.columns.products import cross_products, weighted_squares


@pytest.mark.parametrize(("count", "rows"), [(1, 5), (6, 0), (6, 9000), (30, 70), (120, 4500)])
def test_they_are_the_plain_sums_for_narrow_wide_and_empty_tables(count, rows):
    rng = np.random.default_rng(count)
    left, right = rng.normal(size=(2, count, rows + 3))[..., 3:]
    weight = rng.random(rows)
    expected = np.einsum("jn,kn->jk", left, right)
    np.testing.assert_allclose(cross_products(left, right), expected, atol=1e-9)
    np.testing.assert_allclose(cross_products(left), np.einsum("jn,kn->jk", left, left), atol=1e-9)
    expected = np.einsum("jn,kn->jk", left * weight, left)
    np.testing.assert_allclose(weighted_squares(left, weight), expected, atol=1e-9)
