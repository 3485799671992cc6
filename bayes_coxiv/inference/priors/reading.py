"""Read a prior from its text (parsed, never evaluated) or from a PreliZ distribution."""

import ast
import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv.columns.options import between, is_number
from bayes_coxiv.columns.values import level_label
from bayes_coxiv.inference.priors.families import (
    FAMILIES,
    Standard,
    is_flat,
    is_possible,
    scipy_distribution,
)

_MOST_CHARACTERS = 300
_PYTHON_WOULD_WARN = re.compile(r"\\|\b\d[\w.]*?(and|else|for|i[fns]|not|or)")
"""An escape, or a number that runs into a keyword. No prior has either."""
_CORRELATIONS = ("rho", "correlation")
_SCALES = ("sigma", "tau", "width", "hazard_sd", "treatment_sd", "change_sd")
_RANGES = dict.fromkeys(_CORRELATIONS, (-1.0, 1.0)) | dict.fromkeys(_SCALES, (0.0, math.inf))
_PRELIZ = ("pz.", "preliz.")
# In every other family, PreliZ lists the arguments as PyMC does.
_PRELIZ_ORDER = {"SkewNormal": ("mu", "sigma", "alpha"), "Triangular": ("lower", "c", "upper")}


class _Uncut(NamedTuple):
    """A prior's distribution before it is cut, with its mass below the range and within it."""

    distribution: Any
    below: float
    mass: float


@dataclass(frozen=True)
class Prior:
    """A distribution, cut to the range of the parameter that it is for."""

    name: str
    arguments: tuple[tuple[str, float], ...]
    form: Standard

    def __str__(self) -> str:
        """Text that reads back as the same prior."""
        listed = [
            f"{name}={value!r}".removesuffix(".0")
            for name, value in self.arguments
            if math.isfinite(value)
        ]
        return f"{self.name}({', '.join(listed)})"

    def short(self) -> str:
        """The prior with its arguments rounded and unnamed, as in "Normal(0, 2.5)"."""
        return f"{self.name}({', '.join(f'{value:.3g}' for _, value in self.arguments)})"

    @property
    def proper(self) -> bool:
        """Whether it can be drawn from."""
        return not is_flat(self.form) or math.isfinite(self.form.upper - self.form.lower)

    @cached_property
    def _uncut(self) -> _Uncut:
        if not self.proper:
            raise InputError(f"{self} cannot be drawn from. Give that parameter a proper prior.")
        distribution = scipy_distribution(self.form)
        low, high = distribution.cdf(np.array([self.form.lower, self.form.upper]))
        return _Uncut(distribution, low, high - low)

    @property
    def mass(self) -> float:
        """How much of the uncut distribution lies in the range."""
        return self._uncut.mass

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The distribution function."""
        distribution, below, mass = self._uncut
        return np.clip((distribution.cdf(values) - below) / mass, 0, 1)

    def quantile(self, q: Any) -> Any:
        """The inverse of the distribution function."""
        distribution, below, mass = self._uncut
        return np.clip(
            distribution.ppf(below + np.asarray(q) * mass), self.form.lower, self.form.upper
        )

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """The normalised log density; 0 for a flat prior."""
        inside = (values > self.form.lower) & (values < self.form.upper)
        if not self.proper:
            return np.where(inside, 0.0, -np.inf)
        with np.errstate(all="ignore"):
            return np.where(
                inside, self._uncut.distribution.logpdf(values) - math.log(self.mass), -np.inf
            )


def make_prior(name: str, *values: float) -> Prior:
    """A prior from all its arguments, in order."""
    arguments = dict(zip(FAMILIES[name].arguments, map(float, values), strict=True))
    return Prior(name, tuple(arguments.items()), FAMILIES[name].standard(**arguments))


def _readings(given: Any, shown: str) -> tuple[str, list[dict[str, Any]]]:
    """The family's name, and each way to name its arguments, with the likelier first.

    There are two ways only where PreliZ and PyMC order the arguments differently.
    """
    if isinstance(given, str):
        name, listed, named = _parse(given, shown)
        orders = [tuple(FAMILIES[name].arguments)]
        if given.strip().startswith(_PRELIZ) and name in _PRELIZ_ORDER:
            orders.insert(0, _PRELIZ_ORDER[name])
        readings = [
            dict(zip(order, listed, strict=False)) | named
            for order in orders
            if len(listed) <= len(order) and not named.keys() & order[: len(listed)]
        ]
        if not readings:
            raise InputError(f"{shown} has too many arguments; it takes {list(orders[0])}.")
    elif type(given).__module__.startswith("preliz"):
        name = _known(type(given).__name__, shown)
        keys = given.param_names if name == "Beta" else FAMILIES[name].arguments
        readings = [{key: getattr(given, key, None) for key in keys}]
    else:
        raise InputError(f'{shown} must be text such as "Normal(0, 1)", or a PreliZ distribution.')
    return name, readings


def read_prior(given: Any, parameter: str) -> Prior:
    """The prior for a parameter. For a correlation a Beta is stretched, and any other is cut."""
    shown = f"The prior {str(given)[:80]!r} for {parameter}"
    name, readings = _readings(given, shown)
    stretched = parameter in _CORRELATIONS and name == "Beta"
    prior = _if_possible(name, readings[0], stretched, shown)
    if prior is None and len(readings) > 1:
        prior = _if_possible(name, readings[1], stretched, shown)
        if prior is not None:
            warn(f"{shown} is impossible in PreliZ's order of arguments, and was read as {prior}.")
    if prior is None:
        raise InputError(
            f"{shown} is impossible: its arguments must be single finite numbers, scales and "
            "shapes must be above 0, and lower must be under upper."
        )
    form = prior.form
    low, high = _RANGES.get(parameter, (-math.inf, math.inf))
    if name == "SpikeAndSlab" and parameter in _RANGES:
        raise InputError(f"{shown} is for a coefficient, and not for a bounded parameter.")
    if stretched:
        form = form._replace(loc=-1.0, scale=2.0, lower=-1.0)
    cut = form._replace(lower=max(form.lower, low), upper=min(form.upper, high))
    prior = Prior(name, prior.arguments, cut)
    truncated = cut != form or name == "TruncatedNormal"
    if not cut.lower < cut.upper or (truncated and prior.proper and not prior.mass > 1e-9):
        raise InputError(
            f"{shown} has next to no probability in the range ({cut.lower:g}, {cut.upper:g}). "
            f"Centre it within ({low:g}, {high:g})."
        )
    return prior


def read_assumption(given: Any, parameter: str) -> float | str:
    """The `rho` or `sigma` option, as the number that fixes it or the text of its prior."""
    if is_number(given):
        return between(parameter, given, *_RANGES[parameter])
    return str(read_prior(given, parameter))


def read_by_cause(given: Any, parameter: str, causes: tuple[str, ...]) -> Any:
    """The `rho` or `sigma` option, which may be a dict by the label of a cause.

    Each value is read by `read_assumption`, and one that is not given is None.
    """
    if not isinstance(given, Mapping):
        return None if given is None else read_assumption(given, parameter)
    values = {level_label(label): value for label, value in given.items()}
    if not causes or not values.keys() <= set(causes):
        known = "are not several: give one value"
        if causes:
            known = f"are {', '.join(map(repr, causes))}"
        raise InputError(
            f"{parameter} is a dict with the keys {list(values)}, but this model's causes {known}."
        )
    return {c: read_by_cause(values.get(c), parameter, ()) for c in causes}


def _if_possible(name: str, given: dict[str, Any], stretched: bool, shown: str) -> Prior | None:
    """The prior with these arguments, or None if they describe no distribution."""
    try:
        if stretched and "mu" in given:  # a mean and an SD are those of ρ itself
            given = {**given, "mu": (given["mu"] + 1) / 2}
            if "sigma" in given:
                given["sigma"] = given["sigma"] / 2
        values = [float(np.asarray(value).item()) for value in _complete(name, given, shown)]
        prior = make_prior(name, *values)
    except InputError:
        raise
    except (ArithmeticError, TypeError, ValueError):
        return None
    return prior if is_possible(prior.form) else None


def _known(name: str, shown: str) -> str:
    """The name of a family, once it is known to be on offer."""
    if name not in FAMILIES:
        near = difflib.get_close_matches(name.capitalize(), FAMILIES, n=1)
        hint = f"Did you mean {near[0]}? " if near else ""
        raise InputError(
            f"{shown} names no distribution on offer. {hint}Use one of {', '.join(FAMILIES)}; "
            "any other can go in a PyMC model of your own, with bayes_coxiv.IVSurvival."
        )
    return name


def _parse(text: str, shown: str) -> tuple[str, list[Any], dict[str, Any]]:
    """The family's name, its unnamed arguments and its named ones, from a prior's text."""
    try:
        if len(text) > _MOST_CHARACTERS or _PYTHON_WOULD_WARN.search(text):
            raise ValueError
        call = ast.parse(re.sub(r"^(pm|pymc|pz|preliz)\.", "", text.strip()), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError
        listed = [ast.literal_eval(argument) for argument in call.args]
        named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        if len(named) < len(call.keywords) or not all(map(is_number, [*listed, *named.values()])):
            raise ValueError
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f'{shown} cannot be read. Name a distribution with plain numbers, as in "Beta(2, 2)" '
            'or "Normal(mu=0.3, sigma=0.1)".'
        ) from None
    return _known(call.func.id, shown), listed, named


def _match_moments(name: str, mean: float, sd: float) -> list[float]:
    """The alpha and beta of the Beta, Gamma or InverseGamma with this mean and SD."""
    if not sd > 0:
        raise ValueError
    ratio = (mean / sd) ** 2
    if name == "Beta":
        size = ratio * (1 - mean) / mean - 1
        return [mean * size, (1 - mean) * size]
    if name == "Gamma":
        return [ratio, ratio / mean]
    return [ratio + 2, mean * (ratio + 1)]


def _complete(name: str, given: dict[str, Any], shown: str) -> list[Any]:
    """All the arguments in order, after PyMC's other parameterisations are converted."""
    keys = set(given)
    defaults = FAMILIES[name].arguments
    if keys == {"mu", "sigma"} and name in ("Beta", "Gamma", "InverseGamma"):
        return _match_moments(name, given["mu"], given["sigma"])
    if name == "Beta" and keys == {"mu", "nu"}:
        return [given["mu"] * given["nu"], (1 - given["mu"]) * given["nu"]]
    if name == "BetaScaled":
        defaults = {**defaults, "lower": 0, "upper": 1}
    if name == "Exponential" and keys == {"scale"}:
        return [1 / given["scale"]]
    precision = "lam" if "StudentT" in name else "tau"
    if precision in keys and "sigma" in defaults.keys() - keys:
        given = dict(given)
        given["sigma"] = 1 / math.sqrt(given.pop(precision))
    values = [given.get(key, default) for key, default in defaults.items()]
    if given.keys() - defaults.keys() or any(value is None for value in values):
        raise InputError(f"{shown} needs the arguments {list(defaults)}.")
    return values
