"""What an integrator is given: the form of the likelihood, some rows' predictors, and the nodes."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.model.arrays import Matrices, Matrix, Positions, Vector

QUADRATURE, DRAWS, EXPECTED = range(3)


class Nodes(NamedTuple):
    """Where to evaluate the integrand f, and how to sum it. The arrays are (draws, rows).

    With several causes, `u` has all the draws of one cause and then those of the next.

    QUADRATURE: log ∫ f(u) du, on nodes of the integrator's choosing.
    DRAWS: log Σ exp(weight) f(u). Each term, up to a factor per row, is written to `share`.
    EXPECTED: Σ weight log f(u), the expected complete-data log-likelihood.
    """

    mode: int
    u: Matrix
    weight: Matrix
    share: Matrix


BY_QUADRATURE = Nodes(QUADRATURE, np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)))


class Form(NamedTuple):
    """Which likelihood applies, and so which `Predictors` there are."""

    fast: bool
    """Whether the fast integrator serves it."""
    region: int
    logit: bool
    exponential: bool
    """This and the two fields before it are the treatment's own; see `data.treatments`."""
    copula: int
    causes: int
    gaps: int
    """1 with interval censoring, and otherwise 0."""
    entering: int
    """How many causes a person must have escaped in order to enter."""
    parts: int
    """Into how many parts each of those causes' H at entry is split."""
    levels: int
    """How many levels the treatment has, or 0 if it is continuous."""
    centre: float = 0.0
    scale: float = 1.0
    """The treatment's response is `centre` + `scale` × the standardised response."""
    dose_scale: float = 1.0
    untreated: float = 0.0
    """The standardised dose is dose / `dose_scale` + `untreated`."""


class Batch(NamedTuple):
    """An integrator's arguments, and room for its results, for whole blocks of rows.

    The *inputs* are the predictors and then the scalars.
    """

    form: Form
    first: int
    """The batch's first row in `response`, `event` and `nodes`, which hold the whole study."""
    response: Vector
    event: Matrix
    nodes: Nodes
    predictors: Matrix
    """(predictors, rows), in the order of `Predictors.by_row`."""
    scalars: Vector
    terms: Matrix
    """(inputs + 1, rows) of results: the slope in each input, and last the log-likelihood
    without the events' own log hazards."""
    varied: Positions
    """The inputs in which the fast integrator is to find second derivatives."""
    second: Matrices
    """(varied, varied, rows) of results: those second derivatives."""
    extent: Matrix
    """(2, rows) of results, unless it is empty: the fast integrand's mode and width."""
    scratch: Vector
    """Room for the integrator to work in, as long as `Integrator.scratch` says."""
