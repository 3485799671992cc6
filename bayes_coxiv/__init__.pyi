# The public names, for editors and type checkers, and for `__init__.py` to import when first used.
from ._errors import FitWarning as FitWarning
from ._errors import InputError as InputError
from .analysis.by_arm.describe import describe as describe
from .analysis.by_arm.instrument_effects import instrument_effects as instrument_effects
from .analysis.checks.arviz_groups import to_arviz as to_arviz
from .analysis.checks.diagnostics import diagnose as diagnose
from .analysis.checks.predictive import predictive as predictive
from .analysis.comparison import compare as compare
from .analysis.effects.hazard_ratios import hazard_ratios as hazard_ratios
from .analysis.effects.population_effects import effects as effects
from .analysis.effects.predict import predict as predict
from .analysis.intention_to_treat.by_arm import intention_to_treat as intention_to_treat
from .analysis.pooling.pool import pool as pool
from .analysis.sensitivity.copula import copula_sensitivity as copula_sensitivity
from .analysis.sensitivity.power_scaling import power_scaling as power_scaling
from .analysis.sensitivity.rho_priors import rho_sensitivity as rho_sensitivity
from .analysis.sensitivity.rho_profile import rho_profile as rho_profile
from .analysis.sensitivity.sigma import sigma_sensitivity as sigma_sensitivity
from .analysis.trial.hazard_ratio import trial_hazard_ratio as trial_hazard_ratio
from .analysis.validity.by_instrument import by_instrument as by_instrument
from .analysis.validity.compliers import compliers as compliers
from .analysis.validity.direct_effect import direct_effect_sensitivity as direct_effect_sensitivity
from .analysis.validity.preference import preference as preference
from .coxiv import CoxIV as CoxIV
from .crossover.fits import CrossoverFit as CrossoverFit
from .crossover.fits import CrossoverPosterior as CrossoverPosterior
from .crossover.fits import plot_crossover as plot_crossover
from .crossover.simulate import simulate_crossover as simulate_crossover
from .crossover.trial import Crossover as Crossover
from .files import datasets as datasets
from .files import read_table as read_table
from .inference.pymc.distribution import IVSurvival as IVSurvival
from .plots.anchored import plot_anchored as plot_anchored
from .plots.by_instrument import plot_by_instrument as plot_by_instrument
from .plots.copula_sensitivity import plot_copula_sensitivity as plot_copula_sensitivity
from .plots.diagnostics import plot_diagnostics as plot_diagnostics
from .plots.direct_effect_sensitivity import (
    plot_direct_effect_sensitivity as plot_direct_effect_sensitivity,
)
from .plots.em import plot_em as plot_em
from .plots.forest import plot_forest as plot_forest
from .plots.kaplan_meier import plot_kaplan_meier as plot_kaplan_meier
from .plots.power_scaling import plot_power_scaling as plot_power_scaling
from .plots.predictive import plot_predictive as plot_predictive
from .plots.rho_profile import plot_rho_profile as plot_rho_profile
from .plots.rho_sensitivity import plot_rho_sensitivity as plot_rho_sensitivity
from .plots.scan import plot_scan as plot_scan
from .plots.sigma_sensitivity import plot_sigma_sensitivity as plot_sigma_sensitivity
from .plots.study import plot_study as plot_study
from .plots.survival import plot_survival as plot_survival
from .plots.trace import plot_trace as plot_trace
from .reporting.page import report as report
from .reporting.table import table as table
from .results.public import PointFit as PointFit
from .results.public import Posterior as Posterior
from .results.public import load as load
from .scanning.scan import scan as scan
from .simulation.scenarios import simulate as simulate
from .simulation.study import run_study as run_study

__version__: str
