"""The kinds of treatment, in one table.

A treatment says where its error V lies: on a half-line, or at a point. The first stage models a
*response*, which for these kinds is the treatment itself, and the hazard sees the *dose* as given.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.quantiles import weighted_quantiles

HALF_LINE, POINT, NOWHERE = range(3)
_FEW_DOSES = 5


@dataclass(frozen=True)
class Family:
    """What every kind has. By itself it is a treatment with no equation, as in an ordinary Cox."""

    name: str
    equation: str = ""
    stage: str = ""
    correlation: str = "correlation"
    """What a methods section calls that equation, and ρ."""
    logit: bool = False
    """Whether the index is a log odds, which a normal copula joins to U."""

    region: ClassVar[int] = NOWHERE
    arms: ClassVar[tuple[float, ...]] = ()
    """The untreated and the treated value, if those are all that there are."""
    linear: ClassVar[bool] = False
    """Whether the dose is linear in V, so that the two add up to one normal term in the hazard."""
    has_tau: ClassVar[bool] = False
    subject: ClassVar[str] = "each unit more of {}"
    unit: ClassVar[str] = "per unit"
    assumption: ClassVar[str] = ""

    def response(self, dose: np.ndarray) -> np.ndarray:
        """What the first stage models."""
        return dose

    def log_jacobian(self, dose: np.ndarray) -> np.ndarray:
        """log |d response / d dose|, where V is a point."""
        return np.zeros_like(dose)

    def counts(self, dose: np.ndarray, each: np.ndarray) -> dict[str, float]:
        """What a layout keeps of the treatment, beside its centre and scale."""
        return {}

    def units(self, layout: Any) -> tuple[float, float]:
        """The centre and the scale that standardise the response."""
        return 0.0, 1.0

    def edge(self, response: Any, index: Any, tau: Any, ops: Any) -> Any:
        """Where V lies, or where its half-line starts: upwards if the response is 1."""
        raise NotImplementedError

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float) -> np.ndarray:
        """The dose that goes with V, all in the data's units."""
        raise NotImplementedError

    def start(self, columns: np.ndarray, response: np.ndarray, weight: np.ndarray) -> Any:
        """Starting values of α and log τ."""
        return 0.0, 0.0

    def refusal(self, *, entry: bool, breaks: bool) -> str | None:
        """Why it cannot have delayed entry, or that with effect breaks."""
        return None

    def doubts(self, name: str, dose: np.ndarray) -> list[str]:
        """Warnings that the values look like those of another kind."""
        return []

    def cuts(self, dose: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
        """The upper ends of all but the last of at most `count` groups of like dose."""
        return np.unique(weighted_quantiles(dose, weight, np.arange(1, count) / count))

    def halves(self, name: str, cut: float) -> list[str]:
        """The labels of two such groups."""
        return [f"{name} {sign} {cut:.4g}" for sign in ("<=", ">")]

    def counted(self, counts: dict[str, float]) -> str:
        """For the line under a fit's formula."""
        return f"{self.name} treatment"

    def fact(self, counts: dict[str, float], mean: str) -> str:
        """For the report's description of the data."""
        return f"{self.name}, with mean {mean}"


class Binary(Family):
    """W = 1 if V ≥ −a."""

    region, arms, subject, unit = HALF_LINE, (0.0, 1.0), "treatment ({})", ""
    assumption = "and follows a {stage} model."

    def counts(self, dose: np.ndarray, each: np.ndarray) -> dict[str, float]:
        return {"treated": each @ dose}

    def edge(self, response: Any, index: Any, tau: Any, ops: Any) -> Any:
        if not self.logit:
            return -index
        sign = ops.where(index > 0, 1.0, -1.0)  # work in the lower tail, which keeps its precision
        return sign * ops.ndtri(1 / (1 + ops.exp(sign * index)))

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float) -> np.ndarray:
        return (index + (special.logit(special.ndtr(v)) if self.logit else v) >= 0) * 1.0

    def cuts(self, dose: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
        return np.array([0.5])

    def halves(self, name: str, cut: float) -> list[str]:
        return [f"{name} = {arm:g}" for arm in self.arms]

    def counted(self, counts: dict[str, float]) -> str:
        return f"{counts['treated']:,.0f} treated ({self.name})"

    def fact(self, counts: dict[str, float], mean: str) -> str:
        return f"{counts['treated']:,.0f} ({counts['treated'] / counts['people']:.1%}) treated"


class Normal(Family):
    """The response is a + τV."""

    region, linear, has_tau = POINT, True, True
    assumption = (
        "is linear in the instruments and covariates with a normal error, and acts linearly on "
        "the log hazard."
    )

    def units(self, layout: Any) -> tuple[float, float]:
        return float(layout.treatment.centre[0]), float(layout.treatment.scale[0])

    def edge(self, response: Any, index: Any, tau: Any, ops: Any) -> Any:
        return (response - index) / tau

    def draw(self, index: np.ndarray, v: np.ndarray, tau: float) -> np.ndarray:
        return index + tau * v

    def start(self, columns: np.ndarray, response: np.ndarray, weight: np.ndarray) -> Any:
        weighted = columns * weight
        alpha = np.linalg.lstsq(weighted @ columns.T, weighted @ response)[0]
        variance = weight @ (response - alpha @ columns) ** 2 / weight.sum()
        return alpha, math.log(max(variance, 1e-12)) / 2

    def refusal(self, *, entry: bool, breaks: bool) -> str | None:
        if entry and not self.linear:
            return f"Delayed entry cannot be combined with a {self.name} treatment."
        if entry and breaks:
            return (
                "effect_breaks cannot be combined with both delayed entry and a continuous "
                "treatment: survival to entry is then no longer a one-dimensional integral. Drop "
                "the breaks."
            )
        return None

    def doubts(self, name: str, dose: np.ndarray) -> list[str]:
        count = len(np.unique(dose[:: max(len(dose) // 5000, 1)]))
        return [
            f"The treatment {name!r} has only {count} different values but is modelled as "
            "continuous with a normal error. If it is binary with a stray code, correct that; if "
            "it is a set of arms, compare two of them."
        ] * (count < _FEW_DOSES)


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Binary("probit", "W = 1{x_w'alpha + V >= 0}", "probit"),
        Binary(
            "logit",
            "W = 1{x_w'alpha + logit(Phi(V)) >= 0}",
            "logit",
            "Gaussian-copula correlation",
            logit=True,
        ),
        Normal("continuous", "W = x_w'alpha + tau V", "linear"),
    )
}
UNMODELLED = Family("none")


def family_for(model: str, name: str, *, two_valued: bool) -> Family:
    """The family that was asked for, if it suits the treatment's values."""
    family = FAMILIES[("probit" if two_valued else "continuous") if model == "auto" else model]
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
