"""What a saved fit holds, by name. docs/saving.md describes the format.

These names belong to the file, whatever the classes come to call them. To change or add one, raise
`FORMAT_VERSION` and add a step to `migrations.py`. Pickles hold these records too. That of a
pickled model has only the names of `specification_to_record`, and a new step must accept that.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, Severity
from bayes_coxiv.design.design import Design, Layout, Scaling
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.design.outcomes.causes import MOST_CAUSES
from bayes_coxiv.design.people import People, Spells
from bayes_coxiv.families.treatments import MOST_LEVELS
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.container import Record
from bayes_coxiv.results.migrations import MIGRATIONS
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import Pooled, pooled
from bayes_coxiv.results.pooling.merging import unstacked_idata
from bayes_coxiv.results.posterior import Draws

FORMAT_VERSION = 8
_FIT = "method converged random_seed settings findings versions"
_ASSUMPTIONS = "rho sigma priors"
_LAYOUT = """formula treatment_model first_stage_covariates intercept strata effect_breaks
    delayed_entry interval_censored time_name weights weight_type cluster missing counts encoding
    causes id copula doses dose_labels per_level censoring treatment_starts sites within_sites
    hazard_offsets treatment_offsets instrument_weights direct_effects"""
_SCALINGS = "treatment covariates modifiers instruments first_stage_strata variants"
_PEOPLE = """entry time upper event treatment covariates modifiers instruments stratum weight
    cluster position groups cause illness site hazard_offsets treatment_offsets variants"""
_SPELLS = "person start stop covariates modifiers hazard_offsets"


def _take(source: Any, names: str) -> Record:
    """A record of the attributes of `source` that `names` lists, separated by spaces."""
    return Record({n: getattr(source, n) for n in names.split()})


def _give(record: Record, names: str) -> dict[str, Any]:
    """The entries of a record that `names` lists, as keyword arguments."""
    return {name: record[name] for name in names.split()}


def _sizes(parameters: Parameters) -> dict[str, int]:
    """The number of parameters in each block of θ, by the block's name in the file."""
    sizes = {block.key: len(block.terms) for block, _ in parameters.blocks}
    return sizes | {"log_baseline": parameters.grid.size}


def _notes(saved: Any) -> tuple[Note, ...]:
    return tuple(Note(code, Severity(severity), text) for code, severity, text in saved)


def _saved_notes(notes: tuple[Note, ...]) -> list[tuple[str, int, str]]:
    return [(note.code, int(note.severity), note.text) for note in notes]


def refuse_newer(version: int) -> None:
    """Refuse a record that a later release wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"This model or fit has format version {version}, from a newer release of bayes-coxiv; "
            f"this one reads up to version {FORMAT_VERSION}. Upgrade bayes-coxiv."
        )


def migrated(saved: dict[str, Any], version: int) -> Record:
    """A record of that format version, brought up to the current one."""
    refuse_newer(version)
    if "imputations" in saved:
        return Record(imputations=[migrated(own, version) for own in saved["imputations"]])
    record = Record(saved)
    for step in range(version, FORMAT_VERSION):
        record = MIGRATIONS[step](record)
    return record


def specification_to_record(spec: Specification) -> Record:
    """The part of a fit's record that describes the model and its data."""
    layout = spec.layout
    rows = spec.design.rows
    people = spells = None
    if rows is not None:
        people = _take(rows, _PEOPLE)
        if rows.spells is not None:
            spells = _take(rows.spells, _SPELLS)
    return Record(
        assumptions=_take(spec, _ASSUMPTIONS),
        layout=_take(layout, _LAYOUT),
        scalings={n: _take(getattr(layout, n), "names centre scale") for n in _SCALINGS.split()},
        data_notes=_saved_notes(layout.notes),
        cuts=layout.grid.edges,
        people=people,
        spells=spells,
        groups=spec.design.groups,
    )


def to_record(fit: Any) -> Record:
    """The record of a fit, which holds everything but a posterior's `idata`.

    That of a pooled fit is only the list of its members' records.
    """
    if isinstance(fit, Pooled):
        return Record(imputations=[to_record(member) for member in fit.members])
    record = _take(fit, _FIT)
    record.update(
        notes=_saved_notes(fit.notes),
        **specification_to_record(fit.spec),
        baseline=_take(fit.grid, "edges jumps"),
        blocks=_sizes(fit.parameters),
        estimates=fit.natural,
    )
    if isinstance(fit, Draws):
        return Record(record, mixing=fit.mixing)
    history = None
    if fit.history is not None:
        history = {name: column.to_numpy() for name, column in fit.history.items()}
    return Record(
        record, **_take(fit, "log_likelihood profiles"), cov=fit.covariance, history=history
    )


def specification_from_record(record: Record) -> Specification:
    """The model and its data, from a record of the current version."""
    scalings: dict[str, Any] = {
        name: Scaling(**record["scalings"][name]) for name in _SCALINGS.split()
    }
    layout = Layout(
        **_give(record["layout"], _LAYOUT),
        **scalings,
        grid=Grid(record["cuts"]),
        notes=_notes(record["data_notes"]),
    )
    people = spells = None
    if record["spells"]:
        spells = Spells(**_give(record["spells"], _SPELLS))
    if record["people"]:
        people = People(**_give(record["people"], _PEOPLE), spells=spells)
    _check_shapes(layout, people)
    design = Design(layout, people, record["groups"])
    return Specification(design, **_give(record["assumptions"], _ASSUMPTIONS))


def from_record(record: Record, idata: Any) -> Point | Draws:
    """The fit that a record of the current version describes."""
    if "imputations" in record:
        return _from_imputations(record["imputations"], idata)
    spec = specification_from_record(record)
    grid = Grid(**record["baseline"])
    parameters = Parameters(spec.layout, grid)
    order = _positions(record["blocks"], parameters)
    core = order[parameters.core]
    shared = {
        **_give(record, _FIT),
        "notes": _notes(record["notes"]),
        "spec": spec,
        "grid": grid,
        "natural": record["estimates"].take(order, axis=-1),
    }
    if "mixing" in record:
        return Draws(**shared, idata=idata, mixing=record["mixing"][:, core])
    history = None
    if record["history"]:
        history = pd.DataFrame(record["history"]).rename_axis("iteration")
    return Point(
        **shared,
        log_likelihood=record["log_likelihood"],
        covariance=record["cov"][np.ix_(core, core)],
        profiles={core.tolist().index(k): points for k, points in record["profiles"].items()},
        history=history,
    )


def _from_imputations(records: list[Record], idata: Any) -> Point | Draws:
    """A pooled fit. A posterior keeps the `idata` that was saved, with whatever a user added."""
    _require(len(records) > 1)
    if "mixing" not in records[0]:
        return pooled([from_record(record, None) for record in records])
    each = zip(records, unstacked_idata(idata, len(records)), strict=True)
    return replace(pooled([from_record(*member) for member in each]), idata=idata)


def _positions(saved: dict[str, int], parameters: Parameters) -> np.ndarray:
    """Where each of today's parameters lies in the file, which lists its blocks and their sizes."""
    starts = dict(zip(saved, np.cumsum([0, *saved.values()]), strict=False))
    wanted = _sizes(parameters)
    _require(all(saved[name] == size for name, size in wanted.items()))
    return np.concatenate([starts[name] + np.arange(size) for name, size in wanted.items()])


def _check_shapes(layout: Layout, people: People | None) -> None:
    """Refuse arrays that do not match the layout, since the compiled kernel trusts their shapes."""
    edges = layout.grid.edges
    _require(len(edges) == len(layout.baselines))
    _require(min(map(len, edges)) > 1)
    _require(len(layout.causes) <= MOST_CAUSES)
    _require(len(layout.doses) <= MOST_LEVELS)
    if people is None:
        return
    for block in ("covariates", "modifiers", "instruments"):
        _require(len(getattr(people, block)) == len(getattr(layout, block).names))
    lengths = {array.shape[-1] for array in vars(people).values() if hasattr(array, "shape")}
    _require(lengths == {len(people)})
    if layout.family.levels:
        _require(np.isin(people.treatment, layout.family.levels).all())
    _require(people.stratum.min() >= 0)
    _require(people.stratum.max() < len(layout.strata))
    _require((people.site is not None) == bool(layout.sites))
    if people.site is not None:
        _require(people.site.min() >= 0)
        _require(people.site.max() < len(layout.sites))
    _require(_count(people.hazard_offsets) == layout.hazard_offsets)
    _require(_count(people.treatment_offsets) == layout.treatment_offsets)
    _require(_count(people.variants) == len(layout.variants.names))
    spells = people.spells
    if spells is None:
        return
    lengths = {array.shape[-1] for array in vars(spells).values() if array is not None}
    _require(lengths == {len(spells.person)})
    _require(_count(spells.hazard_offsets) in (0, layout.hazard_offsets))
    _require(len(spells.covariates) == len(people.covariates))
    _require(len(spells.modifiers) == len(people.modifiers))
    _require(np.array_equal(np.cumsum(spells.first) - 1, spells.person))
    _require(spells.person[-1] + 1 == len(people))


def _count(columns: np.ndarray | None) -> int:
    return 0 if columns is None else len(columns)


def _require(condition: bool | np.bool_) -> None:
    """Raise the error that `read_fit` reports as damage, unless the condition holds."""
    if not condition:
        raise ValueError("its parts do not fit together")
