"""What may be wrong with a posterior's draws, in plain words. nutpie raises no warnings itself."""

from typing import Any

import numpy as np

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.inference.mle.conclusion import rival_warning
from bayes_coxiv.inference.posterior.samplers.importance import PARETO_LIMIT
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.model.parameters import RHO_LIMIT

_MOST_R_HAT = 1.01
LEAST_ESS = 400


def chain_doubts(findings: dict[str, Any], chains: int, draws: int) -> list[Note]:
    """The warnings of Markov chains that have not converged."""
    r_hat = findings["r_hat"]
    ess = findings["ess"]
    doubts = []
    if findings["sampler"] == "nuts" and findings["divergences"]:
        doubts += doubt(
            "divergences",
            f"There were {findings['divergences']:,} divergences in {chains * draws:,} draws: the "
            "sampler could not follow part of the posterior, so the result may be biased. Sample "
            "again with target_accept=0.99, or use a firmer prior on rho.",
        )
    if r_hat > _MOST_R_HAT or (chains > 1 and np.isnan(r_hat)):
        doubts += doubt(
            "chains_disagree",
            f"The chains disagree (largest R-hat {r_hat:.4f}, above {_MOST_R_HAT}), so they have "
            "not converged. Look at plot_trace(), and sample again with more draws and tune.",
        )
    if not ess >= LEAST_ESS:
        doubts += doubt(
            "low_ess",
            f"The effective sample size is low (ESS {ess:.0f}, under {LEAST_ESS}), so interval "
            "limits are imprecise. Sample again with more draws.",
        )
    return doubts


def importance_doubts(findings: dict[str, Any]) -> list[Note]:
    """The warning of a Laplace approximation that is not good enough."""
    k = findings["pareto_k"]
    ess = findings["importance_ess"]
    if k > PARETO_LIMIT:
        return doubt(
            "pareto_k",
            f"The Laplace approximation is unreliable here (Pareto k {k:.2f}, above "
            f'{PARETO_LIMIT}). Do not report it: use NUTS, with sample(method="nuts").',
        )
    if ess < LEAST_ESS:
        return doubt(
            "low_ess",
            f"The importance ESS is low ({ess:.0f}, under {LEAST_ESS}), so interval limits are "
            'imprecise. Ask for more draws, or use NUTS, with sample(method="nuts").',
        )
    return []


def rho_at_boundary(prior: JointPrior, natural: np.ndarray) -> bool:
    """Whether the data press ρ against ±1, in a way that its prior does not."""
    if not prior.spec.has_instrument:
        return False
    edge = RHO_LIMIT - 0.08
    shares = np.linspace(0.005, 0.995, 100)
    for position, variable in prior.rhos.items():
        for sign in (-1, 1):
            seen = np.mean(sign * natural[:, position] > edge)
            # The first test mostly spares the second, whose quantiles would import scipy.stats.
            if seen > 0.2 and seen > 0.2 + np.mean(sign * variable.prior.quantile(shares) > edge):
                return True
    return False


def shape_doubts(findings: dict[str, Any], anchored: bool) -> list[Note]:
    """The warnings of a posterior that presses on ρ's limit, or has two modes."""
    doubts = []
    if findings["boundary"] and anchored:
        doubts += doubt(
            "rho_boundary",
            "The posterior of rho piles up at the boundary, where its prior may pull the effect "
            "away from the instrument's. Report model.fit_anchored() with it.",
        )
    elif findings["boundary"]:
        doubts += doubt(
            "rho_boundary",
            "The posterior of rho piles up at the boundary, so the estimate is set by the prior "
            "and by sigma more than by the data. Report rho_sensitivity(model) with it.",
        )
    if rival := findings["second_mode"]:
        text = rival_warning(rival, "posterior")
        if (share := findings.get("second_share")) is not None:
            text += f" That mode holds {share:.0%} of the posterior."
        elif findings["sampler"] == "laplace":
            text += " The Laplace draws cover the higher mode only; use NUTS."
        doubts += doubt("second_mode", text)
    return doubts
