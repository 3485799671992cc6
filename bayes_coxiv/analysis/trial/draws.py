"""A posterior's draws of the trial hazard ratio, from exact solutions at some of them."""

from itertools import combinations_with_replacement
from weakref import WeakKeyDictionary

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.trial.imagined import ImaginedTrial
from bayes_coxiv.results.fit import Fit

_ATTEMPTS = ((120, 1), (480, 2))
"""How many draws to solve exactly, and the degree of the regression that carries them on."""
_DRAWS_PER_COLUMN = 4
_TOLERANCE = 0.07
"""On the residual SD, in posterior SDs. An error of that size narrows an interval by 0.25%."""
_known: WeakKeyDictionary[Fit, np.ndarray] = WeakKeyDictionary()


def trial_draws(fit: Fit) -> np.ndarray:
    """(draws, terms): a posterior's log hazard ratios on the trial's scale, in the data's units.

    The rows are those of `fit.natural`, and the columns those of `treatment_terms`.
    """
    if fit not in _known:
        theta = fit.theta
        with limit_cores():
            trial = ImaginedTrial(fit.spec.design, fit.parameters, np.median(theta, axis=0))
            draws = at_every_draw(trial, theta)
        if not np.isfinite(draws).all():
            raise no_solution()
        draws.flags.writeable = False
        _known[fit] = draws
    return _known[fit]


def no_solution() -> InputError:
    """The error for a fit so extreme that Cox's model has no estimate in its trial."""
    return InputError(
        "Cox's model has no finite estimate in the trial that this fit implies. Look for terms "
        "that separate the events, and for extreme doses. summary() has the conditional ratios."
    )


def at_every_draw(trial: ImaginedTrial, theta: np.ndarray) -> np.ndarray:
    """Solve at some draws and regress; where the residuals are too large, solve at more."""
    found = np.empty((len(theta), len(trial.terms)))
    solved = np.zeros(len(theta), dtype=bool)

    def solve(rows: np.ndarray) -> None:
        rows = rows[~solved[rows]]
        found[rows] = trial.log_hazard_ratios(theta[rows])
        solved[rows] = True

    effects = theta[:, trial.terms]
    order = np.argsort(effects[:, 0])
    solve(np.append(effects.argmin(axis=0), effects.argmax(axis=0)))
    for count, degree in _ATTEMPTS:
        solve(np.unique(order[np.linspace(0, len(theta) - 1, count).astype(np.int64)]))
        if solved.all() or not np.isfinite(found[solved]).all():
            break
        carried = [
            _carry(_regressors(trial, theta, term, degree), solved, exact)
            for term, exact in zip(trial.terms, found[solved].T, strict=True)
        ]
        if all(column is not None for column in carried):
            return np.where(solved[:, None], found, np.array(carried).T)
    solve(np.arange(len(theta)))
    return found


def _regressors(trial: ImaginedTrial, theta: np.ndarray, term: int, degree: int) -> np.ndarray:
    """Columns that are all 0 at no effect, as the trial's log hazard ratio is.

    They are the effects, and the term's own times what draws it towards 0: itself, log σ and the
    baseline's level. Degree 2 has their products too, and the same for the other effects.
    """
    parameters = trial.parameters
    cause = parameters.cause_of(term)
    level = theta @ trial.level[parameters.causes.index(cause)]
    shrinking = [theta[:, term], theta[:, cause.sigma], level]
    shrinking = [values - values.mean() for values in shrinking]
    columns = [theta[:, other] for other in trial.terms]
    columns += [theta[:, term] * values for values in shrinking]
    if degree == 2:
        pairs = combinations_with_replacement(shrinking, 2)
        columns += [theta[:, term] * first * second for first, second in pairs]
        for other in trial.terms:
            if other != term:
                loading = np.tanh(theta[:, cause.rho] * theta[:, parameters.cause_of(other).rho])
                factors = [*shrinking, theta[:, other], loading]
                columns += [theta[:, other] * values for values in factors]
    return np.column_stack(columns)


def _carry(columns: np.ndarray, solved: np.ndarray, exact: np.ndarray) -> np.ndarray | None:
    """A regression's values at all the draws, or None if it does not fit the exact ones."""
    if len(exact) < _DRAWS_PER_COLUMN * columns.shape[1]:
        return None
    slopes, _, rank, _ = np.linalg.lstsq(columns[solved], exact)
    carried = columns @ slopes
    residual = np.linalg.norm(carried[solved] - exact) / np.sqrt(len(exact) - rank)
    return carried if residual <= _TOLERANCE * carried.std() else None
