"""The longest waits, side by side with release 3e8dfb6: large, wide and many-state studies.

Each measure is a fresh process, in which a small fit has first loaded the code. A fit's time
includes building its model, and its checks against the instrument.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from benchmarks import large
from benchmarks.measuring import (
    FORMULA,
    PROJECT,
    RUNS,
    package_at,
    run_with,
    show,
    show_ratio,
    timed,
)
from validation.general_worlds import GeneralWorld

RELEASE = "3e8dfb6"
WIDE_PEOPLE = 20_000


def largest(method: str, n: int = large.LARGE) -> Callable[[], object]:
    data = large.simulate(n)
    return lambda: getattr(civ.CoxIV(large.FORMULA, data), method)(progressbar=False)


def wide(terms: str, n: int = WIDE_PEOPLE) -> Callable[[], object]:
    """The paper's first scenario, with 300 more covariates and 500 sites that do nothing."""
    rng = np.random.default_rng(1)
    share = n / WIDE_PEOPLE
    names = [f"c{k}" for k in range(round(300 * share))]
    more = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    data = pd.concat([civ.simulate(1, n, 1), more], axis=1)
    data["site"] = rng.integers(round(500 * share), size=n)
    formula = f"{FORMULA} + {terms or ' + '.join(names)}"
    return lambda: civ.CoxIV(formula, data).fit_mle(progressbar=False)


def predictions(method: str, n: int = 2000) -> Callable[[], object]:
    world = GeneralWorld("illness")
    data = world.draw(n, np.random.default_rng(1))
    options = {"random_seed": 1} if method == "sample" else {}
    fit = getattr(civ.CoxIV(world.formula, data), method)(progressbar=False, **options)
    return partial(civ.predict, fit, data)


TASKS: dict[str, tuple[Callable[..., Callable[[], object]], float]] = {
    "fit_mle(), 500,000 people": (partial(largest, "fit_mle"), 0.8),
    "fit_anchored(), 500,000 people": (partial(largest, "fit_anchored"), 0.5),
    "predict(), illness and death, from the MLE": (partial(predictions, "fit_mle"), 0.2),
    "predict(), illness and death, from a posterior": (partial(predictions, "sample"), 0.2),
    "fit_mle(), 300 covariates": (partial(wide, ""), 0.2),
    "fit_mle(), 500 strata": (partial(wide, "strata(site)"), 0.2),
    "fit_mle(), a factor of 500 levels": (partial(wide, "C(site)"), 0.2),
}
"""What prepares each task, and the share of the release's time that it should take."""


def measure(name: str) -> float:
    prepare, _ = TASKS[name]
    prepare(n=400)()
    return timed(prepare())[0]


def main() -> None:
    with package_at(RELEASE) as release:
        for name, (_, target) in TASKS.items():
            pairs = [
                [float(run_with(source, "-m", __name__, name)) for source in (PROJECT, release)]
                for _ in range(RUNS)
            ]
            now, then = zip(*pairs, strict=True)
            show(name, now, "s")
            show_ratio(f"  as a share of the release's time ({target})", now, then)


if __name__ == "__main__":
    print(measure(sys.argv[1]))
