"""Instrumental-variable Cox models: a posterior, a stochastic EM and an exact MLE.

Only the names listed here are public. Each is imported when first used, so that importing the
package loads neither PyMC nor matplotlib.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "CoxIV": "model",
    "FitWarning": "_errors",
    "InputError": "_errors",
    "IVSurvival": "bayes.distribution",
    "PointFit": "results.public",
    "Posterior": "results.public",
    "read_table": "data.files",
    "load": "results.public",
    "simulate": "simulation.scenarios",
    "run_study": "simulation.study",
    "compare": "analysis.comparison",
    "copula_sensitivity": "analysis.copula_sensitivity",
    "diagnose": "analysis.diagnostics",
    "effects": "analysis.effects",
    "hazard_ratios": "analysis.hazard_ratios",
    "instrument_effects": "analysis.instrument_effects",
    "power_scaling": "analysis.power_scaling",
    "predictive": "analysis.predictive",
    "rho_profile": "analysis.rho_profile",
    "rho_sensitivity": "analysis.rho_sensitivity",
    "sigma_sensitivity": "analysis.sigma_sensitivity",
    "plot_trace": "plots.trace",
    "plot_forest": "plots.forest",
    "plot_anchored": "plots.anchored",
    "plot_copula_sensitivity": "plots.copula_sensitivity",
    "plot_em": "plots.em",
    "plot_survival": "plots.survival",
    "plot_predictive": "plots.predictive",
    "plot_diagnostics": "plots.diagnostics",
    "plot_power_scaling": "plots.power_scaling",
    "plot_rho_profile": "plots.rho_profile",
    "plot_rho_sensitivity": "plots.rho_sensitivity",
    "plot_sigma_sensitivity": "plots.sigma_sensitivity",
    "plot_study": "plots.study",
    "report": "reporting.page",
}
__all__ = ["datasets", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module(f"{__name__}.data.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
