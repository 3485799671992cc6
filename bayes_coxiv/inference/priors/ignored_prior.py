"""A prior on σ only frees it in a point fit. Say so when the estimate lands far from that prior."""

from dataclasses import replace

from bayes_coxiv._notes import doubt
from bayes_coxiv.inference.priors.reading import read_prior
from bayes_coxiv.results.point import Point

_TAIL = 0.001


def with_sigma_checked(fit: Point) -> Point:
    """The fit, with a warning if a σ ended where its prior has next to no mass."""
    for given, cause in zip(fit.spec.each("sigma"), fit.parameters.causes, strict=True):
        if isinstance(given, float):
            continue
        prior = read_prior(given, "sigma")
        sigma = fit.natural[cause.sigma]
        if prior.proper and not prior.quantile(_TAIL) <= sigma <= prior.quantile(1 - _TAIL):
            text = (
                f"sigma{cause.suffix} ended at {sigma:.2g}, where its prior {prior.short()} has "
                "next to no mass. A point fit takes a prior only as leave to estimate sigma, and "
                "the hazard ratio's size depends on it. Fix it, as in "
                f"sigma={prior.quantile(0.5):.2g}, or use sample(anchored=True)."
            )
            notes = (*fit.apart_from("sigma_boundary"), *doubt("sigma_boundary", text))
            return replace(fit, notes=notes)
    return fit
