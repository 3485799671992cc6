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
"""Each estimator's colour, by its name. In every plot it means that method and nothing else."""
AMBER = "#E69F00"
SKY = "#56B4E9"
INK = "#222222"
GREY = "#666666"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
REFERENCE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0.8}
"""The style of a reference line, such as the one at no effect."""
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
"""The style of the band that shows a curve's intervals."""


def colour_of(fit: Fit) -> str:
    """The colour of the fit's estimator."""
    return METHOD_COLOURS[estimator_of(fit).name]
