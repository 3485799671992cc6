"""Decide, before any fitting, which methods run and that every option has a use."""

import argparse

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import ESTIMATORS
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.cli.terminal import with_flags
from bayes_coxiv.columns.options import whole_number
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.likelihood.rows import breslow_grid
from bayes_coxiv.model.specification import Specification


def choose_methods(
    spec: Specification, arguments: argparse.Namespace
) -> tuple[list[str], list[str]]:
    """The methods to run, and what to tell the user of the choice."""
    wanted = [method for method in ESTIMATORS if method in (arguments.method or ESTIMATORS)]
    obstacles = {method: why for method in wanted if (why := _obstacle(spec, method))}
    methods = [method for method in wanted if method not in obstacles]
    if not methods or (arguments.method and obstacles):
        raise InputError(next(iter(obstacles.values())))
    left_out = list(obstacles)
    if not spec.has_instrument:  # nobody would expect an anchored fit
        left_out = [method for method in left_out if not ESTIMATORS[method].anchored]
    why = f" {obstacles[left_out[0]]}" if left_out else ""
    _refuse_idle_options(arguments, methods, why)
    _check_sampling(arguments)
    if arguments.baseline == "breslow":
        breslow_grid(spec.design)
    notes = []
    if left_out:
        notes.append(f"Left out: {' and '.join(left_out)}.{with_flags(why)}")
    sampled = [ESTIMATORS[name].sampled for name in methods]
    if arguments.baseline == "breslow" and any(sampled):
        notes.append("--baseline is for the EM and the MLE. The posterior's is piecewise.")
    if not all(sampled) and (arguments.prior or _has_prior(spec) or spec.sigma_is_free):
        notes.append("The EM and the MLE use no priors: a prior only frees its parameter.")
    if arguments.seed is not None and not any(ESTIMATORS[name].random for name in methods):
        notes.append("These fits draw no random numbers, so --seed changes nothing.")
    return methods, notes


def _check_sampling(arguments: argparse.Namespace) -> None:
    """Refuse a bad number now. Later it would fail the posterior alone, and the rest would run."""
    limits = {"draws": {"least": 4}, "tune": {}, "chains": {"most": 1000}, "cores": {}}
    for name, limit in limits.items():
        if getattr(arguments, name) is not None:
            whole_number(name, getattr(arguments, name), **limit)


def _has_prior(spec: Specification) -> bool:
    return any(isinstance(value, str) for value in spec.each("rho"))


def _obstacle(spec: Specification, method: str) -> str:
    try:
        if not ESTIMATORS[method].sampled:
            spec.require_point_fit()
        if ESTIMATORS[method].anchored:
            with limit_cores():
                evidence_of(spec.design, each_effect=True)
        else:
            spec.require_identified(posterior=method == "posterior")
    except InputError as error:
        return str(error)
    return ""


def _refuse_idle_options(arguments: argparse.Namespace, methods: list[str], why: str) -> None:
    def given(*names: str) -> list[str]:
        return [f"--{name}" for name in names if getattr(arguments, name) is not None]

    sampled = [ESTIMATORS[name].sampled for name in methods]
    if not any(sampled):
        idle = given("draws", "tune", "chains", "cores", "laplace", "prior")
        rhos = arguments.rho.values() if isinstance(arguments.rho, dict) else [arguments.rho]
        idle += ["A prior in --rho" for rho in rhos if isinstance(rho, str)]
        if idle:
            raise InputError(f"{idle[0]} is for the posterior, which is not being fitted.{why}")
        if arguments.baseline == "breslow" and given("intervals"):
            raise InputError("--baseline breslow has no intervals. Leave out --intervals.")
    if all(sampled) and arguments.baseline == "breslow":
        raise InputError(
            f"--baseline breslow is for the EM and the MLE, and neither is being fitted.{why}"
        )
    if arguments.laplace and (idle := given("tune", "chains")):
        raise InputError(f"--laplace runs no chains. Leave out {idle[0]}.")
