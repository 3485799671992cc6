"""The way through PyMC: build its model, sample that, and make a posterior of the draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import available_cores, limit_cores
from bayes_coxiv.columns.options import between, resolve_seed, whole_number
from bayes_coxiv.inference.anchored.fit import overall_remark
from bayes_coxiv.inference.posterior.anchoring.prepare import anchor, tilt_doubts
from bayes_coxiv.inference.posterior.doubts import chain_doubts, rho_at_boundary, shape_doubts
from bayes_coxiv.inference.posterior.mixing import extra_findings, mixing_statistics
from bayes_coxiv.inference.posterior.samplers.nuts import Run, wait_for
from bayes_coxiv.inference.posterior.sampling import check_combination
from bayes_coxiv.inference.priors.direct import chances_of_acting, sparse_remark
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.pymc import changes
from bayes_coxiv.inference.pymc.evaluation import Evaluated, evaluate, verify
from bayes_coxiv.inference.pymc.kept import Kept, kept_draws
from bayes_coxiv.inference.pymc.model import build_model
from bayes_coxiv.inference.pymc.offsets import Extension
from bayes_coxiv.inference.pymc.outcome import SymbolicOutcome, outcome_of
from bayes_coxiv.inference.pymc.trace import Trace, free_values, read_trace
from bayes_coxiv.inference.trace import extra_variables
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.extras import ExtraVariable, extra_draws
from bayes_coxiv.results.posterior import ESS_BULK, ESS_TAIL, MIXING, R_HAT, Draws
from bayes_coxiv.results.schema import specification_to_record

_PART = "added"
"""The part of the summary that lists a user's own variables."""


def pymc_model(
    spec: Specification,
    *,
    latent: bool,
    anchored: bool = False,
    overall: bool = False,
    extension: Extension | None = None,
) -> Any:
    """Make the model of `CoxIV.to_pymc`."""
    spec.require_independent("to_pymc()", "Use sample(), fit_mle() or fit_em().")
    if not anchored:
        spec.require_identified(posterior=True)
        return build_model(JointPrior(spec), latent=latent, extension=extension)
    if extension is not None:
        raise InputError(
            "anchored=True cannot be combined with an offset, since the anchor is made for the "
            "likelihood without it. Leave one of them out, or write the term in the formula."
        )
    with limit_cores():
        prepared, findings = anchor(spec, overall)
    return build_model(prepared.prior, latent=latent, given_spec=spec, anchoring=findings)


def sample(
    spec: Specification,
    *,
    draws: int,
    tune: int | None,
    chains: int | None,
    cores: int | None,
    random_seed: Any,
    progressbar: bool,
    latent: bool,
    target_accept: float | None,
    log_likelihood: bool,
    anchored: bool,
    overall: bool,
) -> Draws:
    """Make the fit of `CoxIV.sample(method="pymc")`."""
    seed = resolve_seed(random_seed)
    if target_accept is None:
        target_accept = 0.9 if JointPrior(spec).hyperparameters else 0.8
    run = Run(
        draws=whole_number("draws", draws, least=4),
        tune=whole_number("tune", 1000 if tune is None else tune),
        chains=whole_number("chains", 4 if chains is None else chains, most=1000),
        cores=available_cores() if cores is None else whole_number("cores", cores),
        seed=seed % 2**63,
        target_accept=between("target_accept", target_accept, 0, 1),
        progress_bar=bool(progressbar),
    )
    check_combination(spec, latent, log_likelihood, anchored, overall)
    spec.require_independent('method="pymc"', "Leave it out.")
    with limit_cores(run.cores):
        with progress("Building the PyMC model", shown=progressbar):
            model = pymc_model(spec, latent=latent, anchored=anchored, overall=overall)
            compiled = nutpie.compile_pymc_model(model)
        fit = posterior_of(spec, wait_for(compiled, run), model)
    settings = fit.settings | {"tune": run.tune, "target_accept": run.target_accept}
    if anchored:
        settings["overall"] = bool(overall)
    fit = replace(fit, settings=settings, random_seed=seed)
    return fit.with_log_likelihood() if log_likelihood else fit


def posterior_of(spec: Specification, idata: Any, model: Any) -> Draws:
    """Make the fit of `CoxIV.from_pymc`. Doubts are recorded in it, and not raised."""
    trace = read_trace(idata)
    if model is None:
        model = pymc_model(spec, latent="u" in trace.posterior)
    outcome = _outcome_for(spec, model)
    prior = outcome.prior
    anchored = bool(outcome.anchoring)
    free = free_values(trace, model)
    with limit_cores():
        evaluated = evaluate(model, outcome, free)
        verify(model, outcome, trace, free, evaluated)
    changed = changes.changed_names(model, prior, trace.posterior, evaluated.own)
    if anchored and changed:
        raise InputError(
            f"The anchor was made for the model as it stood, and {', '.join(changed)} changed it. "
            "Fix rho or sigma, or set priors, in CoxIV itself, and then use anchored=True."
        )
    spec = replace(prior.spec, design=evaluated.design)
    if changed:
        spec = changes.with_interventions(spec, prior, evaluated.own)
    kept = kept_draws(trace, model, outcome, evaluated.own)
    mixing, of_chains = _chain_findings(trace, kept, evaluated, prior, bool(changed))
    findings = outcome.anchoring | of_chains
    findings |= {
        "second_mode": None,
        "boundary": rho_at_boundary(JointPrior(spec), evaluated.natural),
        "changed_in_pymc": changed,
    }
    chains, draws = trace.shape
    settings = {"method": "pymc", "draws": draws, "tune": trace.tune, "chains": chains}
    settings |= {"target_accept": None, "latent": "u" in outcome.inputs}
    doubts = chain_doubts(findings, chains, draws)
    notes = [*spec.notes, *changes.remarks(outcome, changed, kept.left_out)]
    notes += sparse_remark(chances_of_acting(prior.parameters, evaluated.own))
    notes += changes.treatment_doubts(spec.design)
    if anchored:
        settings |= {"anchored": True, "overall": False}
        theta = prior.parameters.from_natural(evaluated.own)
        doubts += tilt_doubts(prior.tilt, findings["tilt_error"], theta)
    if findings.get("overall"):
        notes += overall_remark(spec.layout)
    groups = {"posterior": kept.posterior, "sample_stats": trace.statistics}
    return Draws(
        method="nuts",
        converged=not doubts,
        notes=(*notes, *doubts, *shape_doubts(findings, anchored)),
        idata=xarray.DataTree.from_dict(groups),
        spec=spec,
        grid=spec.layout.grid,
        natural=evaluated.natural,
        settings=settings,
        findings=findings,
        mixing=mixing,
    )


def _outcome_for(spec: Specification, model: Any) -> SymbolicOutcome:
    """What the model was built from, which must be this specification."""
    outcome = outcome_of(model) if isinstance(model, pm.Model) else None
    if outcome is None:
        raise InputError(
            "from_pymc needs the model that to_pymc() returned, with its outcome still observed. "
            "It cannot read a model that was written by hand, or one on IVSurvival."
        )
    if outcome.given_spec is not spec:
        theirs = specification_to_record(outcome.given_spec)
        try:
            np.testing.assert_equal(theirs, specification_to_record(spec))
        except AssertionError:
            raise InputError(
                "This PyMC model was made by a CoxIV with other data, terms or priors. Call "
                "from_pymc on that one."
            ) from None
    return outcome


def _chain_findings(
    trace: Trace, kept: Kept, evaluated: Evaluated, prior: JointPrior, changed: bool
) -> tuple[np.ndarray, dict[str, Any]]:
    """The mixing statistics of the core, and what the fit is to remember of its chains."""
    # What pm.do holds still has no R-hat, whereas chains that are stuck must be reported.
    varying = prior.matrix.any(axis=1)
    if changed and np.ptp(evaluated.own, axis=0).any():
        varying = np.ptp(evaluated.own, axis=0) > 0
    own = mixing_statistics(evaluated.own[:, varying].reshape(*trace.shape, -1))
    mixing = np.full((len(MIXING), evaluated.natural.shape[1]), np.nan)
    mixing[:, evaluated.own_positions[varying]] = own
    checked = [own]

    extras = [extra for extra in extra_variables(prior) if extra.name in kept.posterior]
    extras += [ExtraVariable(name, _PART, name) for name in kept.listed]
    findings = extra_findings(kept.posterior, extras)
    if extras:  # some entries never vary, as in a Cholesky factor
        values = extra_draws(kept.posterior, extras).values()
        moving = [np.ptp(draws) > 1e-12 * np.abs(draws).max() for draws in values]
        checked.append(findings["extra_mixing"][:, moving])
    for name in kept.by_person:
        checked.append(mixing_statistics(kept.posterior[name].values.reshape(*trace.shape, -1)))
    every = np.hstack(checked)
    findings |= {
        "sampler": trace.sampler,
        "subsampled": False,
        "divergences": int(np.sum(trace.statistics.get("diverging", 0))),
        "r_hat": float(np.max(every[R_HAT])),
        "ess": float(np.min(every[[ESS_BULK, ESS_TAIL]])),
    }
    return mixing[:, Parameters(evaluated.design.layout).core], findings
