"""The data in totals and means, and what the model assumes of them."""

from bayes_coxiv.design.design import Layout
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.model.specification import direct_effect_remark
from bayes_coxiv.reporting.wording import listed
from bayes_coxiv.results.display import number
from bayes_coxiv.results.fit import Fit


def facts(layout: Layout, *, tabled: bool) -> dict[str, str]:
    """Nothing here is any one person's value. With `tabled`, a table has the covariates."""
    counts, (name,) = layout.counts, layout.treatment.names

    def share(count: float) -> str:
        return f"{count:,.0f} ({count / counts['people']:.1%})"

    found = {"People": f"{counts['people']:,.0f}"}
    if counts["dropped"]:
        found["Rows left out"] = f"{counts['dropped']:,.0f}"
    ending = "Deaths" if layout.has_illness else "Events"
    found[ending] = share(counts["events"])
    found |= {f"Events: {label}": share(counts[f"events: {label}"]) for label in layout.causes}
    found["Censored"] = share(counts["people"] - counts["events"])
    found["Mean follow-up"] = (
        f"{number(counts['follow_up'] / counts['people'])} ({layout.time_name})"
    )
    found["Treatment"] = f"{name}: {layout.family.fact(counts, number(layout.treatment.centre[0]))}"
    for title, columns in (("Instruments", layout.instruments), ("Covariates", layout.covariates)):
        pairs = zip(columns.names, columns.centre.tolist(), strict=True)
        found[title] = listed([f"{n} (mean {number(mean, 3)})" for n, mean in pairs]) or "none"
    if tabled:
        del found["Covariates"]
    if layout.has_spells:
        found["Start-stop rows"] = f"{counts['spells']:,.0f} ({layout.id})"
    if len(layout.strata) > 1:
        found["Strata"] = f"{len(layout.strata):,}"
    if layout.sites:
        found["Groups"] = f"{len(layout.sites):,} ({layout.site_name})"
    if layout.cluster is not None:
        found["Clusters"] = f"{counts['clusters']:,.0f} ({layout.cluster})"
    if layout.weights is not None:
        found["Weights"] = f"{layout.weights} ({layout.weight_type})"
    return found


def assumptions(fit: Fit) -> dict[str, str]:
    """Each assumption of this design, by name."""
    layout, found = fit.layout, {}
    if fit.spec.has_instrument:
        names = listed(layout.instruments.names)
        found["Relevance"] = (
            f"The instruments ({names}) move the treatment. The data can test this."
        )
        found["Exclusion"] = (
            "The instruments affect the hazard only through the treatment. The data cannot show "
            "this."
        )
        if layout.direct_effects:
            found["Exclusion"] = f"{direct_effect_remark(layout)} The data cannot confirm this."
        found["Independence"] = (
            "The instruments and covariates are independent of the unmeasured confounder U and of "
            "the treatment's error V. The data cannot show this."
        )
    else:
        found["Independence"] = (
            "The covariates are independent of U and of the treatment's error V."
        )
    if not (fit.spec.has_instrument and fit.spec.rho_is_free):
        found["Confounding"] = "The correlation ρ of U with V is as it was assumed to be."
    found["Censoring"] = (
        "Given the treatment, instruments and covariates, censoring is independent of the event "
        "time and of U. People who leave because of how they are faring would break this, and the "
        "data cannot show it."
    )
    if layout.censoring == "independent":
        found["Censoring"] += " The instrument's test takes it to be independent of the treatment."
    sigma = "Only the model's form identifies its SD, σ"
    if not fit.spec.sigma_is_free:
        values = dict.fromkeys(f"{value:g}" for value in fit.spec.each("sigma"))
        sigma = f"Its SD, σ = {listed(list(values))}, is assumed"
    copula = COPULAS[layout.copula]
    joined = (
        "jointly normal with V" if copula.normal else f"normal, with a {copula.title} copula to V"
    )
    found["A normal confounder"] = (
        f"U is {joined}, and multiplies the hazard by exp(U) at all times. {sigma}. "
        "The ratio given U depends on σ far more than the trial's ratio or the population effects."
    )
    if layout.causes:
        found["Several causes"] = (
            "Each has a U of its own, and those are related only through V. The data cannot show "
            "this. The hazard ratios lean on it more than the cumulative incidences do."
        )
    if layout.has_spells:
        found["Changing covariates"] = "Neither the treatment nor U affects how they change."
    within = " within each period" if layout.effect_breaks else ""
    found["Proportional hazards"] = (
        f"Given U and the covariates, the treatment's hazard ratio is constant in time{within}, "
        "and does not depend on U."
    )
    modelled = layout.family.assumption.format(stage=layout.family.stage)
    found["The treatment"] = f"It is set at the start of follow-up, {modelled}"
    if layout.selected_by_entry:
        found["Delayed entry"] = (
            "Given the instruments and covariates, entry is independent of the event time, the "
            "treatment and U. The treatment acted before entry, and U and V are normal among those "
            "event-free at the first entry."
        )
    elif layout.delayed_entry:
        found["Delayed entry"] = (
            "The treatment starts at entry, and U and V are normal among those who enter."
        )
    if layout.interval_censored:
        found["Visits"] = "The times at which people were seen say nothing of their event times."
    unit = "People" if layout.cluster is None else "Clusters"
    if layout.sites:
        found["Random effects"] = (
            f"The effects of {layout.site_name} on the hazard and on the treatment are jointly "
            "normal, and independent of the instruments and covariates."
        )
    if layout.has_added_terms:
        unit = "Given any random effects and added terms, people"
    found["Independent units"] = f"{unit} are independent of each other."
    return found
