"""Sums within groups and places among cuts, against pandas and NumPy."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from bayes_coxiv.columns.groups import Groups
from bayes_coxiv.columns.quantiles import cuts_below


@given(st.integers(0, 1000), st.integers(0, 200), st.integers(1, 12), st.booleans())
def test_sums_are_those_of_a_groupby_in_any_order(seed, rows, count, ordered):
    rng = np.random.default_rng(seed)
    codes, values = rng.integers(count, size=rows), rng.normal(size=(3, rows))
    if ordered:
        codes.sort()
    expected = pd.DataFrame(values.T).groupby(codes).sum().reindex(range(count), fill_value=0).T
    np.testing.assert_allclose(Groups(codes, count).sums(values), expected, atol=1e-12)
    np.testing.assert_allclose(Groups(codes, count).sums(values[0]), expected.loc[0], atol=1e-12)


@given(st.integers(0, 1000), st.integers(1, 300), st.sampled_from([0, 1, 9]))
def test_cuts_below_is_numpys_search_with_ties_and_infinities(seed, count, decimals):
    rng = np.random.default_rng(seed)
    values = np.round(rng.lognormal(size=20_000), decimals)
    cuts = np.sort(rng.choice(values, count))
    values[:2] = -np.inf, np.inf
    np.testing.assert_array_equal(cuts_below(cuts, values), np.searchsorted(cuts, values))
