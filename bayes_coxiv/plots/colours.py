"""Okabe and Ito's colours, which people with any common colour blindness can tell apart."""

from typing import Any

from bayes_coxiv._estimators import BY_METHOD

METHOD_COLOURS = {"posterior": "#0072B2", "em": "#D55E00", "mle": "#009E73", "anchored": "#CC79A7"}
"""By the estimator's name. In every plot, these mean that method and nothing else."""
AMBER, SKY, INK, GREY = "#E69F00", "#56B4E9", "#222222", "#666666"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
REFERENCE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0.8}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}


def colour_of(method: str) -> str:
    """The colour of fits whose `method` this is."""
    return METHOD_COLOURS[BY_METHOD[method].name]
