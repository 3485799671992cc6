"""Okabe and Ito's colours and Tol's indigo, which the colour-blind can tell apart."""

from typing import Any

from bayes_coxiv._estimators import estimator_of
from bayes_coxiv.results.fit import Fit

METHOD_COLOURS = {
    "posterior": "#0072B2",
    "em": "#D55E00",
    "mle": "#009E73",
    "anchored": "#CC79A7",
    "anchored_posterior": "#332288",
}
"""By the estimator's name. In every plot, these mean that method and nothing else."""
AMBER, SKY, INK, GREY = "#E69F00", "#56B4E9", "#222222", "#666666"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
REFERENCE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0.8}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}


def colour_of(fit: Fit) -> str:
    """The colour of the fit's estimator."""
    return METHOD_COLOURS[estimator_of(fit).name]
