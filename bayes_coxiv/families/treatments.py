"""The kinds of treatment, in one table.

A treatment says where its error V lies: in an interval, or at a point. The first stage models a
*response*, such as the treatment's logarithm, and the hazard sees the *dose* as given. In the
formulas W is the dose, V is standard normal, and a = x_w′α is the first stage's linear *index*.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.quantiles import weighted_quantiles

HALF_LINE, POINT, NOWHERE, STEPS, FLOORED = range(5)
"""The regions in which a treatment can put V. `FLOORED` is a point, or a half-line at dose 0."""
FAR = 40.0
"""An edge of V this far out stands for none."""
MOST_LEVELS = 12
_FEW_DOSES = 5
_HEAP = 0.25  # the share at the lowest or the highest of a few doses
_PILE = 0.05  # the share at a dose of 0
_CLEAR_GAIN = 0.02  # in log-likelihood, per person


class Place(NamedTuple):
    """V lies between two edges, or where `point` is true at `high`."""

    low: Any
    high: Any
    point: Any


@dataclass(frozen=True)
class Family:
    """A kind of treatment, with its equation and the words that describe it.

    This base class is itself a treatment with no equation, as in an ordinary Cox model.
    """

    name: str
    equation: str = ""
    stage: str = ""
    """What a methods section calls the equation."""
    correlation: str = "correlation"
    """What a methods section calls ρ."""
    logit: bool = False
    """Whether the index is a log odds, which a normal copula joins to U."""
    levels: tuple[float, ...] = ()
    """Every dose, in order, where there are only a few."""

    region: ClassVar[int] = NOWHERE
    arms: ClassVar[tuple[float, ...]] = ()
    """The untreated and the treated value, if those are all that there are."""
    linear: ClassVar[bool] = False
    """Whether the dose is linear in V, so that the two add up to one normal term in the hazard."""
    exponential: ClassVar[bool] = False
    """Whether the dose is the exponential of the response."""
    has_tau: ClassVar[bool] = False
    """Whether the equation has a residual standard deviation τ to estimate."""
    subject: ClassVar[str] = "each unit more of {}"
    unit: ClassVar[str] = "per unit"
    assumption: ClassVar[str] = ""

    def check(self, name: str, dose: np.ndarray) -> None:
        """Refuse doses that this kind cannot have."""

    def response(self, dose: np.ndarray) -> np.ndarray:
        """The function of the dose that the first stage models."""
        return dose

    def log_jacobian(self, dose: np.ndarray) -> np.ndarray:
        """log |d response / d dose|, where V is a point."""
        return np.zeros_like(dose)

    def is_point(self, response: Any) -> Any:
        """Whether each response gives V exactly, and not only a range for it."""
        return self.region == POINT

    def counts(self, dose: np.ndarray, each: np.ndarray) -> dict[str, float]:
        """What a layout keeps of the treatment, beside its centre and scale."""
        return {}

    def units(self, layout: Any) -> tuple[float, float]:
        """The centre and the scale that standardise the response."""
        return 0.0, 1.0

    def edge(self, response: Any, index: Any, tau: Any, ops: Any) -> Any:
        """Where V lies, or where its half-line starts: upwards if the response is 1."""
        raise NotImplementedError

    def place(self, response: Any, index: Any, tau: Any, widths: Any, ops: Any) -> Place:
        """All that the treatment says of V. `widths` are those of any middle levels."""
        return Place(-FAR, self.edge(response, index, tau, ops), self.is_point(response))

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float, widths: Any = ()) -> np.ndarray:
        """The dose that goes with V, all in the data's units."""
        raise NotImplementedError

    def start(self, columns: np.ndarray, response: np.ndarray, weight: np.ndarray) -> Any:
        """Starting values of α, log τ and the log widths."""
        return 0.0, 0.0, 0.0

    def refusal(self, *, entry: bool) -> str | None:
        """The reason why this kind cannot be fitted with delayed entry, or None if it can."""
        return None

    def cuts(self, dose: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
        """The upper ends of all but the last of at most `count` groups of like dose."""
        return np.unique(weighted_quantiles(dose, weight, np.arange(1, count) / count))

    def halves(self, name: str, cut: float) -> list[str]:
        """The labels of the two groups of dose on either side of `cut`."""
        return [f"{name} {sign} {cut:.4g}" for sign in ("<=", ">")]

    def counted(self, counts: dict[str, float]) -> str:
        """The words that describe the treatment in the line under a fit's formula."""
        return f"{self.name} treatment"

    def fact(self, counts: dict[str, float], mean: str) -> str:
        """The words that describe the treatment in the report's account of the data."""
        return f"{self.name}, with mean {mean}"


class Binary(Family):
    """A 0/1 treatment: W = 1 if V ≥ −a (probit), or if logit Φ(V) ≥ −a (logit)."""

    region = HALF_LINE
    arms = (0.0, 1.0)
    subject = "treatment ({})"
    unit = ""
    assumption = "and follows a {stage} model."

    def counts(self, dose: np.ndarray, each: np.ndarray) -> dict[str, float]:
        return {"treated": each @ dose}

    def edge(self, response: Any, index: Any, tau: Any, ops: Any) -> Any:
        if not self.logit:
            return -index
        sign = ops.where(index > 0, 1.0, -1.0)  # work in the lower tail, which keeps its precision
        return sign * ops.ndtri(1 / (1 + ops.exp(sign * index)))

    def place(self, response: Any, index: Any, tau: Any, widths: Any, ops: Any) -> Place:
        edge = self.edge(response, index, tau, ops)
        treated = response > 0
        low = ops.where(treated, edge, -FAR)
        high = ops.where(treated, FAR, edge)
        return Place(low, high, point=False)

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float, widths: Any = ()) -> np.ndarray:
        error = special.logit(special.ndtr(v)) if self.logit else v
        return np.where(index + error >= 0, 1.0, 0.0)

    def cuts(self, dose: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
        return np.array([0.5])

    def halves(self, name: str, cut: float) -> list[str]:
        return [f"{name} = {arm:g}" for arm in self.arms]

    def counted(self, counts: dict[str, float]) -> str:
        return f"{counts['treated']:,.0f} treated ({self.name})"

    def fact(self, counts: dict[str, float], mean: str) -> str:
        return f"{counts['treated']:,.0f} ({counts['treated'] / counts['people']:.1%}) treated"


class Normal(Family):
    """A continuous treatment with a normal error: the response is a + τV."""

    region = POINT
    linear = True
    has_tau = True
    assumption = (
        "is linear in the instruments and covariates with a normal error, and acts linearly on "
        "the log hazard."
    )

    def units(self, layout: Any) -> tuple[float, float]:
        return float(layout.treatment.centre[0]), float(layout.treatment.scale[0])

    def edge(self, response: Any, index: Any, tau: Any, ops: Any) -> Any:
        return (response - index) / tau

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float, widths: Any = ()) -> np.ndarray:
        return index + tau * v

    def start(self, columns: np.ndarray, response: np.ndarray, weight: np.ndarray) -> Any:
        """The weighted least-squares α, and the log of its residuals' standard deviation."""
        weighted = columns * weight
        alpha = np.linalg.lstsq(weighted @ columns.T, weighted @ response)[0]
        variance = weight @ (response - alpha @ columns) ** 2 / weight.sum()
        return alpha, math.log(max(variance, 1e-12)) / 2, 0.0

    def refusal(self, *, entry: bool) -> str | None:
        allows_entry = self.linear or self.exponential or self.region == FLOORED
        if entry and not allows_entry:
            return f"Delayed entry cannot be combined with a {self.name} treatment."
        return None


class Lognormal(Normal):
    """A positive treatment whose logarithm is normal: log W = a + τV."""

    linear = False
    exponential = True
    assumption = (
        "has a logarithm that is linear in the instruments and covariates with a normal error, "
        "and acts linearly, in its own units, on the log hazard."
    )

    def check(self, name: str, dose: np.ndarray) -> None:
        if count := np.sum(dose <= 0):
            raise InputError(
                f'treatment_model="lognormal" needs values above 0, and {name!r} is 0 or less in '
                f'{count:,} rows. For a dose that piles up at 0, use treatment_model="tobit".'
            )

    def response(self, dose: np.ndarray) -> np.ndarray:
        return np.log(dose)

    def log_jacobian(self, dose: np.ndarray) -> np.ndarray:
        return -np.log(dose)

    def counts(self, dose: np.ndarray, each: np.ndarray) -> dict[str, float]:
        logs = np.log(dose)
        mean = np.average(logs, weights=each)
        variance = np.average((logs - mean) ** 2, weights=each)
        return {"log_mean": mean, "log_sd": variance**0.5}

    def units(self, layout: Any) -> tuple[float, float]:
        return layout.counts["log_mean"], layout.counts["log_sd"]

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float, widths: Any = ()) -> np.ndarray:
        return np.exp(np.minimum(index + tau * v, 200))


class Tobit(Normal):
    """A dose that piles up at 0: W = max(a + τV, 0), as in Tobin (1958)."""

    region = FLOORED
    linear = False
    assumption = (
        "is a linear function of the instruments and covariates with a normal error, or 0 where "
        "that is negative, and acts linearly on the log hazard."
    )

    def check(self, name: str, dose: np.ndarray) -> None:
        if dose.min() != 0:
            raise InputError(
                f'treatment_model="tobit" needs a dose that piles up at 0, and the lowest value '
                f"of {name!r} is {dose.min():g}. Subtract its floor, or use "
                'treatment_model="continuous".'
            )

    def is_point(self, response: Any) -> Any:
        return response > 0

    def counts(self, dose: np.ndarray, each: np.ndarray) -> dict[str, float]:
        return {"treated": each @ (dose > 0)}

    def units(self, layout: Any) -> tuple[float, float]:
        return 0.0, float(layout.treatment.scale[0])  # not centred, so that the floor stays at 0

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float, widths: Any = ()) -> np.ndarray:
        return np.maximum(index + tau * v, 0)

    def counted(self, counts: dict[str, float]) -> str:
        return f"{counts['treated']:,.0f} with a dose above 0 ({self.name})"


class Ordinal(Family):
    """A treatment with ordered levels: the ordered probit of McKelvey and Zavoina (1975).

    W is the level whose step holds a + V. The first step ends at 0, and the widths of the middle
    ones are fitted.
    """

    region = STEPS
    assumption = "and follows an ordered probit model."

    def response(self, dose: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.levels, dose).astype(float)

    def place(self, response: Any, index: Any, tau: Any, widths: Any, ops: Any) -> Place:
        def edge(step: Any) -> Any:
            """The V at which a step ends: −a, plus the widths of the middle steps up to it."""
            return sum((width * (step > k) for k, width in enumerate(widths)), -index)

        low = ops.where(response > 0, edge(response - 1), -FAR)
        high = ops.where(response <= len(widths), edge(response), FAR)
        return Place(low, high, point=False)

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float, widths: Any = ()) -> np.ndarray:
        thresholds = np.cumsum([0, *widths])
        return np.array(self.levels)[np.searchsorted(thresholds, index + v, "right")]

    def start(self, columns: np.ndarray, response: np.ndarray, weight: np.ndarray) -> Any:
        """The intercept and the log widths that give each level its share of the people."""
        sizes = np.bincount(response.astype(np.int64), weight, len(self.levels)) + 0.5
        thresholds = special.ndtri(np.cumsum(sizes)[:-1] / sizes.sum())
        is_intercept = np.all(columns == 1, axis=1)
        alpha = np.where(is_intercept, -thresholds[0], 0.0)
        return alpha, 0.0, np.log(np.diff(thresholds))

    def cuts(self, dose: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
        if count >= len(self.levels):
            return np.array(self.levels[:-1])
        return np.unique(np.minimum(super().cuts(dose, weight, count), self.levels[-2]))

    def counted(self, counts: dict[str, float]) -> str:
        return f"{self.name} treatment with {len(self.levels)} levels"

    def fact(self, counts: dict[str, float], mean: str) -> str:
        return f"{self.name}, with {len(self.levels)} levels"


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Binary("probit", "W = 1{x_w'alpha + V >= 0}", "probit", levels=Binary.arms),
        Binary(
            "logit",
            "W = 1{x_w'alpha + logit(Phi(V)) >= 0}",
            "logit",
            "Gaussian-copula correlation",
            logit=True,
            levels=Binary.arms,
        ),
        Normal("continuous", "W = x_w'alpha + tau V", "linear"),
        Lognormal("lognormal", "log W = x_w'alpha + tau V", "log-linear"),
        Tobit("tobit", "W = max(x_w'alpha + tau V, 0)", "tobit"),
        Ordinal("ordinal", "W = the step that holds x_w'alpha + V", "cumulative probit"),
    )
}
UNMODELLED = Family("none")


def family_for(model: str, name: str, *, two_valued: bool) -> Family:
    """The family that was asked for, if it suits the treatment's values."""
    if model == "auto":
        return FAMILIES["probit" if two_valued else "continuous"]
    family = FAMILIES[model]
    if two_valued and not family.arms:
        raise InputError(
            f'{name!r} has two values, so it cannot have treatment_model="{model}". '
            'Use "probit" or "logit".'
        )
    if family.arms and not two_valued:
        raise InputError(
            f'treatment_model="{model}" needs a 0/1 treatment, and {name!r} has more than two '
            'values. Use treatment_model="continuous", or make it binary.'
        )
    return family


def family_warnings(
    name: str, dose: np.ndarray, columns: np.ndarray, weight: np.ndarray, lowest: float
) -> list[str]:
    """A warning if a dose that is taken as normal clearly suits another kind."""
    values, codes = np.unique(dose, return_inverse=True)
    shares = np.bincount(codes, weight) / weight.sum()

    def mean_log_density(family: Family) -> float:
        """The dose's mean log-likelihood at the least-squares fit, up to a constant."""
        _, log_tau, _ = family.start(columns, family.response(dose), weight)
        return float(np.average(family.log_jacobian(dose), weights=weight) - log_tau)

    def logarithm_fits_better() -> bool:
        gain = mean_log_density(FAMILIES["lognormal"]) - mean_log_density(FAMILIES["continuous"])
        return bool(gain > max(_CLEAR_GAIN, 10 / weight.sum()))

    heaped_at_an_end = shares[[0, -1]].max() > _HEAP
    if len(values) < _FEW_DOSES or (len(values) <= MOST_LEVELS and heaped_at_an_end):
        kind = "ordinal"
        evidence = f"has only {len(values)} different values"
    elif lowest == 0 and shares[0] > max(_PILE, 2 * shares[1:3].max()):
        kind = "tobit"
        evidence = f"is 0 for {shares[0]:.0%} of people"
    elif lowest > 0 and logarithm_fits_better():
        kind = "lognormal"
        evidence = "has skewed residuals, and its logarithm fits clearly better"
    else:
        return []
    warning = (
        f"The treatment {name!r} {evidence}, but it is modelled as continuous with a normal error. "
        f'That can make the fit find an effect where there is none. Use treatment_model="{kind}".'
    )
    if len(values) < _FEW_DOSES:
        warning += " If it is binary with a stray code, correct that."
    return [warning]
