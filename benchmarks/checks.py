"""What a fit's checks against the instrument cost, as a share of the fit without them."""

import bayes_coxiv as civ
from bayes_coxiv.inference.anchored.agreement import checked
from bayes_coxiv.inference.mle.exact import fit_mle
from benchmarks import large
from benchmarks.measuring import FORMULA, show, show_ratio, timed

RUNS = 7


def main() -> None:
    """Each run builds a new model, since a model keeps what its instrument says."""
    studies = {
        "n = 5,000": (FORMULA, civ.simulate(1, 5000, random_seed=1)),
        "n = 5,000, 10 instruments": (large.FORMULA, large.simulate(5000)),
        "n = 500,000": (FORMULA, civ.simulate(1, 500_000, random_seed=1)),
        "n = 500,000, 10 instruments": (large.FORMULA, large.simulate(500_000)),
    }
    for name, study in studies.items():
        fits, checks, anchored = [], [], []
        for _ in range(RUNS + 1):
            seconds, fit = timed(fit_mle, civ.CoxIV(*study)._spec, progressbar=False)
            fits.append(seconds)
            checks.append(timed(checked, fit)[0])
            anchored.append(timed(civ.CoxIV(*study).fit_anchored, progressbar=False)[0])
        show(f"{name}: fit_mle without its checks", fits[1:], "s")
        show_ratio("  the checks, over that", checks[1:], fits[1:])
        show_ratio("  fit_anchored, over that", anchored[1:], fits[1:])
