"""Merge what the imputations' fits recorded: their notes, their findings and their `idata`."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_coxiv._notes import Note, Severity
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.posterior import ESS_BULK, ESS_TAIL, MCSE, R_HAT

_BY_A_TEST = (
    *("contradicted", "unsupported", "effect_over_time"),
    *("balance", "instruments_disagree", "late_treatment"),
)
"""Codes of warnings that some of many imputations get by chance, even in a sound study."""
_FINDINGS: dict[str, Callable[[list[Any]], Any]] = {
    **dict.fromkeys(("boundary", "subsampled"), any),
    **dict.fromkeys(("divergences", "ess", "importance_ess"), sum),
    **dict.fromkeys(("r_hat", "pareto_k", "longest_run", "score", "tilt_error"), np.max),
    **dict.fromkeys(("acceptance", "prior_share", "missing_information"), np.mean),
    "equal_p_value": np.mean,
    "solved": all,
    "second_mode": lambda found: found[0],
}
"""How to merge each finding that differs between imputations, from those that have it."""


def merged_notes(each: Sequence[Sequence[Note]]) -> list[Note]:
    """One note for each cause. One that is not the same in all says whose words it has."""
    causes: dict[tuple[str, Severity, int], dict[int, str]] = {}
    for number, own in enumerate(each, 1):
        seen = Counter[tuple[str, Severity]]()
        for code, severity, text in own:
            causes.setdefault((code, severity, seen[code, severity]), {})[number] = text
            seen[code, severity] += 1
    count = len(each)
    notes = []
    for (code, severity, _), texts in causes.items():
        number, text = next(iter(texts.items()))
        whose = f"imputation {number}'s"
        if len(texts) < count:
            text = f"In {len(texts)} of the {count} imputations (this is {whose}): {text}"
        elif len(set(texts.values())) > 1:
            text = f"{text} (So in every imputation; the figures are {whose}.)"
        if code in _BY_A_TEST and 2 * len(texts) < count:
            notes.append(Note("few_imputations", Severity.REMARK, text))
        else:
            notes.append(Note(code, severity, text))
    return notes


def merged_findings(members: Sequence[Fit]) -> dict[str, Any]:
    """The findings of the pooled fit. Those that describe the model are the same in all."""
    findings = dict(members[0].findings)
    for name, merge in _FINDINGS.items():
        found = [own.findings[name] for own in members if own.findings.get(name) is not None]
        if found:
            findings[name] = np.asarray(merge(found)).item()
    if "extra_mixing" in findings:
        findings["extra_mixing"] = merged_mixing([own.findings["extra_mixing"] for own in members])
    if members[0].spec.has_instrument and members[0].method != "anchored":
        findings["standing"] = merged_standing([own.findings.get("standing") for own in members])
    return findings


def merged_standing(standings: Sequence[str | None]) -> str:
    """How the instrument stands with the fits: a doubt counts if half of them have it."""
    for doubt in ("contradicted", "unsupported"):
        if 2 * standings.count(doubt) >= len(standings):
            return doubt
    return "unchecked" if {"unchecked", None} & set(standings) else "agrees"


def merged_mixing(mixings: Sequence[Any]) -> np.ndarray:
    """The largest R-hat within any fit, the sums of their ESS, and the MCSE of their mean."""
    each = np.array(mixings)
    merged = np.empty(each.shape[1:])
    merged[R_HAT] = each[:, R_HAT].max(axis=0)
    merged[[ESS_BULK, ESS_TAIL]] = each[:, [ESS_BULK, ESS_TAIL]].sum(axis=0)
    merged[MCSE] = np.linalg.norm(each[:, MCSE], axis=0) / len(each)
    return merged


def stacked_idata(trees: Sequence[Any]) -> Any:
    """Every fit's chains, one after another, with the coordinate `imputation` along `chain`.

    It has the variables that all have, with the same labels. So it lacks the baseline's if the cut
    points differ.
    """
    import xarray

    groups = {}
    for name in ("posterior", "sample_stats"):
        if not all(name in tree.children for tree in trees):
            continue
        each = [tree[name].to_dataset().reset_coords(drop=True) for tree in trees]
        shared = [key for key in each[0].data_vars if all(_alike(each[0], d, key) for d in each)]
        group = xarray.concat([own[shared] for own in each], "chain", data_vars="all", join="exact")
        chains = np.arange(group.sizes["chain"])
        imputation = 1 + chains // each[0].sizes["chain"]
        groups[name] = group.assign_coords(chain=chains, imputation=("chain", imputation))
    return xarray.DataTree.from_dict(groups)


def _alike(first: Any, other: Any, name: str) -> bool:
    """Whether two datasets have a variable over the same dimensions and labels."""
    if name not in other or other[name].sizes != first[name].sizes:
        return False
    return all(np.array_equal(first[dimension], other[dimension]) for dimension in first[name].dims)


def unstacked_idata(idata: Any, count: int) -> list[Any]:
    """Each imputation's own chains, from those of `stacked_idata`."""
    import xarray

    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    chains = groups["posterior"].sizes["chain"] // count

    def own(group: Any, k: int) -> Any:
        taken = group.isel(chain=slice(k * chains, (k + 1) * chains)).reset_coords(drop=True)
        return taken.assign_coords(chain=np.arange(chains))

    kept = [name for name in ("posterior", "sample_stats") if name in groups]
    return [xarray.DataTree.from_dict({n: own(groups[n], k) for n in kept}) for k in range(count)]
