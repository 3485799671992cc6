"""Pool the fits of several imputed data sets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayes_coxiv._errors import InputError, announce
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.pooling.alike import require_alike
from bayes_coxiv.inference.anchored.pooled import on_pooled_test
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import Pooled, pooled
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import AnyFit, PointFit, Posterior, require_fit


def pool(fits: Iterable[AnyFit]) -> Any:
    """Make one fit from the fits of several imputed data sets.

    Posteriors are mixed, with the same weight for each. The MLE and the EM follow Rubin's rules.
    Anchored fits are pooled through the instrument's test, so that the interval still holds with a
    weak instrument, and still agrees with `p_value`.

    The result has a summary, effects, predictions, tables, plots and a report as any fit does, and
    can be saved. The sensitivity analyses and predictive checks take one of the `fits` instead.

    Args:
        fits: Two or more fits of one model, by one method, each to one imputation of the same
            people.

    Returns:
        A `Posterior` or a `PointFit`, as the fits are. It prints the fraction of missing
        information, and has one warning for each cause among theirs.

    Raises:
        InputError: If the fits differ in their model, method, options or number of people, or a
            term means something else in each, as a spline with other knots does.

    Examples:
        >>> import bayes_coxiv as civ
        >>> import numpy as np
        >>> data, rng = civ.simulate(1, 1000, 1), np.random.default_rng(1)
        >>> fits = []
        >>> for _ in range(3):  # stand-ins for an imputer's data sets
        ...     filled = data.assign(x=data["x"] + rng.normal(0, 0.05, len(data)))
        ...     fits.append(civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", filled).fit_anchored())
        >>> civ.pool(fits).options["imputations"]
        3
    """
    if isinstance(fits, str | Mapping) or not isinstance(fits, Iterable):
        raise InputError(
            f"pool takes a list of fits, one for each imputed data set; got a "
            f"{type(fits).__name__}."
        )
    fit = pool_fits([require_fit(fit) for fit in fits])
    announce(fit.warnings)
    return Posterior(fit) if isinstance(fit, Draws) else PointFit(fit)


@busy("Pooling the fits")
def pool_fits(fits: Sequence[Fit]) -> Any:
    """The work of `pool`. Doubts are recorded in the fit, and not raised."""
    if len(fits) < 2:
        raise InputError(
            f"pool needs at least two fits, and got {len(fits)}. One imputation cannot show what "
            "the gaps cost: impute several times, and fit each data set."
        )
    if any(isinstance(fit, Pooled) for fit in fits):
        raise InputError("One of these fits is pooled already. Pool all the original fits at once.")
    require_alike(fits)
    if fits[0].anchored:
        with limit_cores():
            fits = on_pooled_test(fits)
    return pooled(fits)
