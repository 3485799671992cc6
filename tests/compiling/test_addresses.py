"""Named tuples that are passed to compiled code by address."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest
from general_studies import study

from bayes_coxiv.compiling.addresses import AddressTable
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.arrays import Matrix


class Holder(NamedTuple):
    values: Matrix


@pytest.mark.parametrize("array", [np.ones(3), np.ones((2, 3), dtype=int), np.ones((2, 3)).T])
def test_an_array_that_would_be_misread_is_refused(array):
    with pytest.raises(TypeError, match="not as it is annotated"):
        AddressTable(Holder(array))


def test_a_copied_likelihood_reads_its_own_rows():
    original = Likelihood(study("Surv", "probit", n=100).model()._spec.design)
    theta = np.zeros(original.parameters.size)
    copy, expected = pickle.loads(pickle.dumps(original)), original.evaluate(theta).value
    original.rows.weight[:] = 0
    assert copy.evaluate(theta).value == expected
