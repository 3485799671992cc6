"""The ways to fit a model. The command, the report, studies and comparisons all read this list."""

from typing import Any, NamedTuple


class Estimator(NamedTuple):
    """One way to fit. `name` is for `--method`, `run_study` and the name of a saved fit."""

    name: str
    label: str
    call: str
    """The method of `CoxIV`."""
    doing: str
    """What the command says while it runs."""
    random: bool = False
    anchored: bool = False

    @property
    def sampled(self) -> bool:
        """Whether it gives a posterior."""
        return self.call == "sample"

    def fit(self, model: Any, random_seed: Any, **options: Any) -> Any:
        """Fit a `CoxIV`, with the seed if there is a use for one."""
        if self.random:
            options["random_seed"] = random_seed
        if self.sampled:
            options["anchored"] = self.anchored
        return getattr(model, self.call)(**options)


# The posterior goes first, so that a bad sampling option stops a run before any work.
_ALL = (
    Estimator("posterior", "posterior", "sample", "Sampling the posterior", random=True),
    Estimator("em", "EM", "fit_em", "Running the stochastic EM", random=True),
    Estimator("mle", "MLE", "fit_mle", "Maximising the likelihood"),
    Estimator(
        "anchored",
        "anchored",
        "fit_anchored",
        "Anchoring the effect on the instrument",
        anchored=True,
    ),
    Estimator(
        "anchored_posterior",
        "anchored posterior",
        "sample",
        "Sampling the anchored posterior",
        random=True,
        anchored=True,
    ),
)
ESTIMATORS = {estimator.name: estimator for estimator in _ALL}
SAMPLER_NAMES = {"nuts": "NUTS", "metropolis": "Metropolis", "laplace": "Laplace approximation"}


def estimator_of(fit: Any) -> Estimator:
    """The estimator that made a `Fit`. Only a point fit's `method` is its estimator's name."""
    if fit.method in ESTIMATORS:
        return ESTIMATORS[fit.method]
    return ESTIMATORS["anchored_posterior" if fit.anchored else "posterior"]
