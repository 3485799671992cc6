"""What a saved fit holds, by name. docs/saving.md describes the format.

These names belong to the file, whatever the classes come to call them. To change or add one, raise
`FORMAT_VERSION` and add a step to `migrations.py`.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv.data.design import Design, Layout, People, Scaling
from bayes_coxiv.data.intervals import Grid
from bayes_coxiv.likelihood.parameters import Parameters
from bayes_coxiv.results.container import Record
from bayes_coxiv.results.migrations import coded
from bayes_coxiv.results.point import PointFit
from bayes_coxiv.results.posterior import Posterior
from bayes_coxiv.results.specification import Specification

FORMAT_VERSION = 2
_FIT = "method converged random_seed settings findings versions"
_HIDDEN = ("settings", "findings", "versions", "cov", "profiles")
_ASSUMPTIONS = "rho sigma priors"
_LAYOUT = """formula treatment_model first_stage_covariates intercept strata effect_breaks
    delayed_entry interval_censored time_name weights weight_type cluster missing counts encoding"""
_SCALINGS = "treatment covariates modifiers instruments first_stage_strata"
_PEOPLE = """entry time upper event treatment covariates modifiers instruments stratum weight
    cluster position groups"""


def _take(source: Any, names: str) -> Record:
    return Record({n: getattr(source, f"_{n}" if n in _HIDDEN else n) for n in names.split()})


def _give(record: Record, names: str) -> dict[str, Any]:
    return {name: record[name] for name in names.split()}


def _sizes(where: Parameters) -> dict[str, int]:
    sizes = {"beta": where.beta.stop, "alpha": where.alpha.stop - where.alpha.start}
    return sizes | {"rho": 1, "sigma": 1, "tau": 1, "log_baseline": where.grid.size}


def _noted(source: Any) -> list[Any]:
    return coded(source.warnings, source.notes)


def _texts(notes: list[Any]) -> dict[str, Any]:
    kinds = {"warnings": True, "notes": False}
    return {k: tuple(t for _, s, t in notes if bool(s) == grave) for k, grave in kinds.items()}


def to_record(fit: Any) -> Record:
    """Everything but a posterior's `idata`."""
    design, layout = fit._spec.design, fit._layout
    record = _take(fit, _FIT)
    record.update(
        notes=_noted(fit),
        assumptions=_take(fit._spec, _ASSUMPTIONS),
        layout=_take(layout, _LAYOUT),
        scalings={n: _take(getattr(layout, n), "names centre scale") for n in _SCALINGS.split()},
        data_notes=_noted(layout),
        cuts=layout.grid.edges,
        people=None if design.rows is None else _take(design.rows, _PEOPLE),
        groups=design.groups,
        baseline=_take(fit._grid, "edges jumps"),
        blocks=_sizes(fit._parameters),
        estimates=fit._natural,
    )
    if isinstance(fit, Posterior):
        return Record(record, mixing=fit._mixing)
    history = None if fit._history is None else {c: v.to_numpy() for c, v in fit._history.items()}
    return Record(record, **_take(fit, "log_likelihood cov profiles"), history=history)


def from_record(record: Record, idata: Any) -> PointFit | Posterior:
    """The inverse of `to_record`, for a record of the current version."""
    scalings: dict[str, Any] = {name: Scaling(**record["scalings"][name]) for name in _SCALINGS.split()}
    layout = Layout(
        **_give(record["layout"], _LAYOUT),
        **scalings,
        grid=Grid(record["cuts"]),
        **_texts(record["data_notes"]),
    )
    people = record["people"] and People(**_give(record["people"], _PEOPLE))
    design, grid = Design(layout, people, record["groups"]), Grid(**record["baseline"])
    _check_shapes(layout, people)
    where = Parameters(layout, grid)
    order = _positions(record["blocks"], where)
    core, own = order[where.core], _give(record, _FIT)
    shared = {
        **{n if n in _FIT.split()[:3] else f"_{n}": value for n, value in own.items()},
        **_texts(record["notes"]),
        "_spec": Specification(design, **_give(record["assumptions"], _ASSUMPTIONS)),
        "_grid": grid,
        "_natural": record["estimates"].take(order, axis=-1),
    }
    if "mixing" in record:
        return Posterior(**shared, idata=idata, _mixing=record["mixing"][:, core])
    return PointFit(
        **shared,
        log_likelihood=record["log_likelihood"],
        _cov=record["cov"][np.ix_(core, core)],
        _profiles={core.tolist().index(k): points for k, points in record["profiles"].items()},
        _history=record["history"] and pd.DataFrame(record["history"]).rename_axis("iteration"),
    )


def _positions(saved: dict[str, int], where: Parameters) -> np.ndarray:
    """Where each of today's parameters lies in the file, which lists its blocks and their sizes."""
    starts = dict(zip(saved, np.cumsum([0, *saved.values()]), strict=False))
    wanted = _sizes(where)
    if any(saved[name] != size for name, size in wanted.items()):
        raise ValueError("its parts do not fit together")
    return np.concatenate([starts[name] + np.arange(size) for name, size in wanted.items()])


def _check_shapes(layout: Layout, people: People | None) -> None:
    """The kernel trusts its arrays' shapes, so a file must prove them."""
    sound = len(layout.grid.edges) == len(layout.strata) and min(map(len, layout.grid.edges)) > 1
    if people is not None:
        blocks = ("covariates", "modifiers", "instruments")
        sound &= all(len(getattr(people, b)) == len(getattr(layout, b).names) for b in blocks)
        sound &= {array.shape[-1] for array in vars(people).values()} == {len(people)}
        sound &= people.stratum.min() >= 0 and people.stratum.max() < len(layout.strata)
    if not sound:
        raise ValueError("its parts do not fit together")
