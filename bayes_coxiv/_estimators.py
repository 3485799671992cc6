"""The ways to fit a model. The command, the report, studies and comparisons all read this list."""

from typing import Any, NamedTuple


class Estimator(NamedTuple):
    """One way to fit. `name` is for `--method`, `run_study` and the name of a saved fit."""

    name: str
    label: str
    call: str
    """The method of `CoxIV`."""
    methods: tuple[str, ...]
    """The values of its fits' `method`, best first."""
    random: bool
    preference: int
    """A report's checks are of the fit for which this is lowest."""
    doing: str

    def fit(self, model: Any, random_seed: Any, **options: Any) -> Any:
        """Fit a `CoxIV`, with the seed if there is a use for one."""
        seed = {"random_seed": random_seed} if self.random else {}
        return getattr(model, self.call)(**seed, **options)


# The posterior goes first, so that a bad sampling option stops a run before any work.
_ALL = (
    Estimator(
        "posterior", "posterior", "sample", ("nuts", "laplace"), True, 0, "Sampling the posterior"
    ),
    Estimator("em", "EM", "fit_em", ("em",), True, 2, "Running the stochastic EM"),
    Estimator("mle", "MLE", "fit_mle", ("mle",), False, 1, "Maximising the likelihood"),
    Estimator(
        "anchored",
        "anchored",
        "fit_anchored",
        ("anchored",),
        False,
        3,
        "Anchoring the effect on the instrument",
    ),
)
ESTIMATORS = {estimator.name: estimator for estimator in _ALL}
BY_METHOD = {method: estimator for estimator in _ALL for method in estimator.methods}
