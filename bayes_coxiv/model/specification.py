"""A model as data, which a `CoxIV` holds and every fit remembers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, Noted, remark
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.model.parameters import DEFAULT_RHO, Block, Parameters

_USUAL_SIGMA = 1.0
_MOST_DIRECT_NAMED = 3
FREE_SIGMA = "LogNormal(mu=0, sigma=0.5)"


@dataclass(frozen=True, eq=False)
class Specification(Noted):
    """The design and the assumptions. A number fixes ρ or σ, and the text of a prior frees it.

    With several causes either may be a dict, which then has an entry for each. None leaves the
    choice to the fit.
    """

    design: Design
    rho: float | str | dict[str, Any] | None
    sigma: float | str | dict[str, Any] | None
    priors: dict[tuple[str, ...], str]
    held: np.ndarray | None = None
    """Standardised values of the added terms, at which a posterior's checks take them as known."""

    @property
    def layout(self) -> Layout:
        """The design's layout."""
        return self.design.layout

    def each(self, name: str) -> list[Any]:
        """What is assumed of "rho" or "sigma", for each cause."""
        values = self._given(self.rho if name == "rho" else self.sigma)
        if name == "sigma":
            return [_USUAL_SIGMA if value is None else value for value in values]
        return values

    def _given(self, option: Any) -> list[Any]:
        """An option's value for each cause, whether it was given once or in a dict."""
        if isinstance(option, dict):
            return [option[label] for label in self.layout.causes]
        return [option] * len(self.layout.suffixes)

    def with_free_sigma(self) -> "Specification":
        """A copy with a prior on each σ that the user did not choose."""
        if not isinstance(self.sigma, dict):
            return replace(self, sigma=self.sigma or FREE_SIGMA)
        return replace(self, sigma={c: value or FREE_SIGMA for c, value in self.sigma.items()})

    def with_added_terms_at_zero(self) -> "Specification":
        """A copy of which a point fit can be made, where only a rough one is needed."""
        added = Parameters(self.layout).added
        return replace(self, held=np.zeros(added.stop - added.start))

    def with_rho(self, cause: int, value: float | str | None) -> "Specification":
        """A copy in which one cause's ρ has this value or prior."""
        if not self.layout.causes:
            return replace(self, rho=value)
        values = self.each("rho")
        values[cause] = value
        return replace(self, rho=dict(zip(self.layout.causes, values, strict=True)))

    @property
    def rho_is_free(self) -> bool:
        """Whether any ρ is estimated."""
        return not all(isinstance(value, float) for value in self.each("rho"))

    @property
    def sigma_is_free(self) -> bool:
        """Whether any σ is estimated."""
        return not all(isinstance(value, float) for value in self.each("sigma"))

    @property
    def has_instrument(self) -> bool:
        """Whether any term enters the treatment equation alone."""
        return bool(self.layout.instruments.names)

    def assumed(self, block: Block) -> float | str:
        """The value of a block of one parameter, or the text of its prior."""
        if not block.used:
            return float(block.link.inverse(0.0))
        given = self.priors.get((block.part, *block.terms))
        if block.name in ("rho", "sigma"):
            given = self.each(block.name)[block.cause or 0]
        return block.prior if given is None else given

    def fixed(self, parameters: Parameters) -> dict[int, float]:
        """The position and value of each parameter that is not estimated."""
        assumed = {position: self.assumed(block) for position, block in parameters.scalars.items()}
        return {position: value for position, value in assumed.items() if isinstance(value, float)}

    def require_independent(self, what: str, way_out: str) -> None:
        """Refuse what holds only for the likelihood of independent, equally sampled people."""
        if self.layout.sandwich:
            design = "cluster=" if self.layout.cluster is not None else 'weight_type="sampling"'
            raise InputError(
                f"{what} cannot be combined with {design}. It needs the likelihood of independent "
                f"people, whereas this design's posterior is adjusted after sampling. {way_out}"
            )

    def require_point_fit(self) -> None:
        """Refuse to maximise the likelihood of a model with added terms, which need their prior."""
        if self.held is not None:
            return
        self.require_no_offsets("A point fit")
        if self.layout.free_direct_effects:
            raise InputError(
                "A point fit uses no priors, so its direct_effect must be a number. Use "
                "sample(anchored=True) for a prior, or direct_effect_sensitivity() for a range "
                "of numbers."
            )
        if self.layout.sites:
            site = self.layout.parsed.site
            raise InputError(
                f"A point fit cannot have (1 | {site}), whose effects need a prior: use sample(). "
                f"Or in its place write strata({site}), which compares people within groups, or "
                f"pass cluster={self.layout.site_name!r}, which widens the intervals for them."
            )

    def require_no_offsets(self, what: str) -> None:
        """Refuse what would need the prior of the terms that a user added in PyMC."""
        if self.layout.has_offsets:
            raise InputError(
                f"{what} cannot allow for the terms that you added in PyMC, since only their draws "
                "are kept. Make the change in CoxIV, extend that model again, and sample it."
            )

    def require_identified(self, *, posterior: bool) -> None:
        """Refuse a model with no instrument, unless the user fixed ρ or gave it a prior to use."""
        if self.has_instrument or not self.rho_is_free:
            return
        prior = ""
        if posterior:
            if None not in self.each("rho"):
                return
            prior = ' or give it a prior, as in rho="Normal(0.3, 0.1)"'
        raise InputError(
            "With no instrument the data cannot tell rho from the treatment's effect. Fix it, as "
            f"in rho=0.3{prior}; the fit is then a sensitivity analysis."
        )

    @property
    def notes(self) -> tuple[Note, ...]:  # type: ignore[override]
        """What a reader of any fit should know about its design."""
        layout = self.layout
        notes = list(self.layout.notes)
        if not self.has_instrument:
            notes += remark(
                "no_instrument",
                "There is no instrument, so this is a sensitivity analysis: the result follows "
                "from what was assumed about rho.",
            )
        if layout.direct_effects:
            notes += remark("direct_effect", direct_effect_remark(layout))
        if layout.delayed_entry:
            notes += remark("delayed_entry", _entry_remark(layout))
        if layout.modifiers.names:
            notes += remark(
                "interactions",
                f"With interactions, the effect of {layout.treatment.names[0]} is that where the "
                "interacting covariates are 0; hazard_ratios() gives it at other values.",
            )
        if layout.causes:
            notes += remark(
                "several_causes",
                "Each cause has a confounder of its own, and those are related only through the "
                "treatment's error. The data cannot test that. The hazard ratios lean on it more "
                "than the cumulative incidences do, so lead with effects().",
            )
        return tuple(notes)

    def options(self) -> dict[str, Any]:
        """The arguments of `CoxIV`, with the cut points that were used."""
        layout = self.layout
        cuts = [edges[1:-1].tolist() for edges in layout.grid.edges]
        rhos = [DEFAULT_RHO if value is None else value for value in self.each("rho")]

        def in_given_form(given: Any, values: list[Any]) -> Any:
            if isinstance(given, dict):
                return dict(zip(layout.causes, values, strict=True))
            return values[0]

        intervals = cuts[0] if len(cuts) == 1 else dict(zip(layout.baselines, cuts, strict=True))
        weights = dict(zip(layout.variants.names, layout.instrument_weights, strict=True))
        priors = {key if len(key) > 1 else key[0]: text for key, text in self.priors.items()}
        return {
            "rho": in_given_form(self.rho, rhos),
            "sigma": in_given_form(self.sigma, self.each("sigma")),
            "priors": priors,
            "intervals": intervals,
            "treatment_model": layout.treatment_model,
            "missing": layout.missing,
            "weights": layout.weights,
            "weight_type": layout.weight_type,
            "cluster": layout.cluster,
            "effect_breaks": list(layout.effect_breaks) or None,
            "id": layout.id,
            "copula": layout.copula,
            "censoring": layout.censoring,
            "treatment_starts": layout.treatment_starts,
            "direct_effect": dict(layout.direct_effects) or None,
            "instrument_weights": weights or None,
        }


def direct_effect_remark(layout: Layout) -> str:
    """What is assumed of the instruments' own effects on the hazard."""
    given = layout.direct_effects
    if len(given) > _MOST_DIRECT_NAMED:
        how = "have priors" if layout.free_direct_effects else "are fixed"
        assumed = f"the direct effects of {len(given):,} instruments {how}"
    else:
        assumed = ", and ".join(
            f"one unit of {name} adds {value:g} to the log hazard given U"
            if isinstance(value, float)
            else f"the direct effect of {name} has the prior {value}"
            for name, value in given.items()
        )
    return f"The instrument is allowed to act on the hazard directly: {assumed}."


def _entry_remark(layout: Layout) -> str:
    """What is assumed of the time before entry."""
    origins = {edges[0] for edges in layout.grid.edges}
    first = f"{min(origins):g}" if len(origins) == 1 else "in each stratum"
    if layout.selected_by_entry:
        return (
            f"With delayed entry, (U, V) is normal among those alive at the first entry ({first}), "
            "and survival counts from then. The treatment is taken to have acted before entry, as "
            'a gene does; for a drug that is begun at entry, use treatment_starts="entry".'
        )
    return (
        "The treatment is taken to start at entry, and (U, V) is normal among those who enter. "
        f"Survival is that of people who enter, and start, at the first entry ({first})."
    )
