"""The report's tables, as the command writes them."""

import pandas as pd

from bayes_coxiv.analysis.sensitivity.rho_priors import prior_doubts
from bayes_coxiv.reporting.results import Results


def tables(results: Results) -> dict[str, pd.DataFrame]:
    """Every table that these results allow, by name, with its index turned into columns."""
    found = {
        "description": results.described,
        "estimates": results.estimates,
        "trial-hazard-ratios": results.trial_estimates,
        "intention-to-treat": results.by_arm,
        "effects": results.effects,
        "anchored-effects": results.anchored_effects,
        "instrument-effects": results.instrument,
        "checks": results.checks,
    }
    if results.each_instrument is not None:
        found["by-instrument"] = results.each_instrument.summary()
        found["by-instrument-methods"] = results.each_instrument.methods
    for name, profile in results.named_profiles.items():
        found[name] = profile.summary()
    if results.sigmas is not None:
        found["sigma-sensitivity"] = results.sigmas.summary()
    if results.copulas is not None:
        found["copula-sensitivity"] = results.copulas.summary()
    if results.priors is not None:
        doubts = pd.Series(prior_doubts(results.priors))
        found["rho-sensitivity"] = results.priors.summary().assign(warnings=doubts)
    return {
        name: pd.DataFrame(table).reset_index()
        for name, table in found.items()
        if table is not None
    }
