"""What a saved fit holds, by name. docs/saving.md describes the format.

These names belong to the file, whatever the classes come to call them. To change or add one, raise
`FORMAT_VERSION` and add a step to `migrations.py`.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._notes import Note, Severity
from bayes_coxiv.data.causes import MOST_CAUSES
from bayes_coxiv.data.design import Design, Layout, Scaling
from bayes_coxiv.data.intervals import Grid
from bayes_coxiv.data.people import People, Spells
from bayes_coxiv.data.treatments import MOST_LEVELS
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.results.container import Record
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.specification import Specification

FORMAT_VERSION = 4
_FIT = "method converged random_seed settings findings versions"
_ASSUMPTIONS = "rho sigma priors"
_LAYOUT = """formula treatment_model first_stage_covariates intercept strata effect_breaks
    delayed_entry interval_censored time_name weights weight_type cluster missing counts encoding
    causes id copula doses dose_labels per_level censoring treatment_starts"""
_SCALINGS = "treatment covariates modifiers instruments first_stage_strata"
_PEOPLE = """entry time upper event treatment covariates modifiers instruments stratum weight
    cluster position groups cause illness"""
_SPELLS = "person start stop covariates modifiers"


def _take(source: Any, names: str) -> Record:
    return Record({n: getattr(source, n) for n in names.split()})


def _give(record: Record, names: str) -> dict[str, Any]:
    return {name: record[name] for name in names.split()}


def _sizes(where: Parameters) -> dict[str, int]:
    sizes = {block.key: len(block.terms) for block, _ in where.blocks}
    return sizes | {"log_baseline": where.grid.size}


def _notes(saved: Any) -> tuple[Note, ...]:
    return tuple(Note(code, Severity(severity), text) for code, severity, text in saved)


def to_record(fit: Any) -> Record:
    """Everything but a posterior's `idata`."""
    design, layout = fit.spec.design, fit.layout
    record = _take(fit, _FIT)
    record.update(
        notes=[(code, int(severity), text) for code, severity, text in fit.notes],
        assumptions=_take(fit.spec, _ASSUMPTIONS),
        layout=_take(layout, _LAYOUT),
        scalings={n: _take(getattr(layout, n), "names centre scale") for n in _SCALINGS.split()},
        data_notes=[(code, int(severity), text) for code, severity, text in layout.notes],
        cuts=layout.grid.edges,
        people=None if design.rows is None else _take(design.rows, _PEOPLE),
        spells=_take(design.rows.spells, _SPELLS) if design.rows and design.rows.spells else None,
        groups=design.groups,
        baseline=_take(fit.grid, "edges jumps"),
        blocks=_sizes(fit.parameters),
        estimates=fit.natural,
    )
    if isinstance(fit, Draws):
        return Record(record, mixing=fit.mixing)
    history = None if fit.history is None else {c: v.to_numpy() for c, v in fit.history.items()}
    return Record(
        record, **_take(fit, "log_likelihood profiles"), cov=fit.covariance, history=history
    )


def from_record(record: Record, idata: Any) -> Point | Draws:
    """The inverse of `to_record`, for a record of the current version."""
    scalings: dict[str, Any] = {
        name: Scaling(**record["scalings"][name]) for name in _SCALINGS.split()
    }
    layout = Layout(
        **_give(record["layout"], _LAYOUT),
        **scalings,
        grid=Grid(record["cuts"]),
        notes=_notes(record["data_notes"]),
    )
    spells = record["spells"] and Spells(**_give(record["spells"], _SPELLS))
    people = record["people"] and People(**_give(record["people"], _PEOPLE), spells=spells)
    design, grid = Design(layout, people, record["groups"]), Grid(**record["baseline"])
    _check_shapes(layout, people)
    where = Parameters(layout, grid)
    order = _positions(record["blocks"], where)
    core = order[where.core]
    shared = {
        **_give(record, _FIT),
        "notes": _notes(record["notes"]),
        "spec": Specification(design, **_give(record["assumptions"], _ASSUMPTIONS)),
        "grid": grid,
        "natural": record["estimates"].take(order, axis=-1),
    }
    if "mixing" in record:
        return Draws(**shared, idata=idata, mixing=record["mixing"][:, core])
    return Point(
        **shared,
        log_likelihood=record["log_likelihood"],
        covariance=record["cov"][np.ix_(core, core)],
        profiles={core.tolist().index(k): points for k, points in record["profiles"].items()},
        history=record["history"] and pd.DataFrame(record["history"]).rename_axis("iteration"),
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
    sound = len(layout.grid.edges) == len(layout.baselines) and min(map(len, layout.grid.edges)) > 1
    sound &= len(layout.causes) <= MOST_CAUSES and len(layout.doses) <= MOST_LEVELS
    if people is not None:
        blocks = ("covariates", "modifiers", "instruments")
        sound &= all(len(getattr(people, b)) == len(getattr(layout, b).names) for b in blocks)
        sound &= {a.shape[-1] for a in vars(people).values() if hasattr(a, "shape")} == {
            len(people)
        }
        sound &= not (levels := layout.family.levels) or bool(
            np.isin(people.treatment, levels).all()
        )
        if (spells := people.spells) is not None:
            sound &= {array.shape[-1] for array in vars(spells).values()} == {len(spells.person)}
            sound &= all(len(getattr(spells, b)) == len(getattr(people, b)) for b in blocks[:2])
            sound &= np.array_equal(np.cumsum(spells.first) - 1, spells.person)
            sound &= spells.person[-1] + 1 == len(people)
        sound &= people.stratum.min() >= 0 and people.stratum.max() < len(layout.strata)
    if not sound:
        raise ValueError("its parts do not fit together")
