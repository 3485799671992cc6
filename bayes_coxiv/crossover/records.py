"""What a saved crossover holds, by name. These names belong to the file: see docs/saving.md."""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._notes import Note, Severity
from bayes_coxiv.crossover.crossings import ZCurve
from bayes_coxiv.crossover.estimate import Adjusted, IntentionToTreat, TimeRatioFit
from bayes_coxiv.crossover.patients import Patients
from bayes_coxiv.crossover.posterior import TimeRatioPosterior
from bayes_coxiv.crossover.reading import CrossoverData
from bayes_coxiv.results.container import Record

_DATA = ("formula", "options", "arm_names", "time_name", "counts")
_FLAGS = ("in_drug_arm", "event")
_FIT = ("recensor", "switchers", "versions")
_POSTERIOR = ("prior", "farthest_z", "least_z", "random_seed")


def data_to_record(data: CrossoverData) -> Record:
    """The trial. netCDF has no booleans, so flags are stored as 0 and 1."""
    record = Record({name: getattr(data, name) for name in _DATA})
    record["notes"] = [(note.code, int(note.severity), note.text) for note in data.notes]
    record["patients"] = record["index"] = None
    if data.patients is not None and data.index is not None:
        arrays = Record({f.name: getattr(data.patients, f.name) for f in fields(data.patients)})
        record["patients"] = Record(arrays, **{n: arrays[n].astype(np.int8) for n in _FLAGS})
        labels: Any = [str(label) for label in data.index]
        if data.index.dtype.kind in "iuf":
            labels = np.array(data.index.tolist())
        name = None if data.index.name is None else str(data.index.name)
        record["index"] = Record(labels=labels, name=name)
    return record


def data_from_record(record: dict[str, Any]) -> CrossoverData:
    """The trial that `data_to_record` described."""
    patients = index = None
    if record["patients"] is not None:
        arrays = record["patients"]
        patients = Patients(**{**arrays, **{name: arrays[name] == 1 for name in _FLAGS}})
        index = pd.Index(record["index"]["labels"], name=record["index"]["name"])
    notes = tuple(Note(code, Severity(severity), text) for code, severity, text in record["notes"])
    return CrossoverData(
        **{name: record[name] for name in _DATA}, notes=notes, patients=patients, index=index
    )


def fit_to_record(fit: TimeRatioFit | TimeRatioPosterior) -> Record:
    """Everything but a posterior's `idata`."""
    record = Record({name: getattr(fit, name) for name in _FIT})
    record.update(trial=data_to_record(fit.data), itt=Record(fit.itt._asdict()))
    if isinstance(fit, TimeRatioPosterior):
        return Record(record, **{name: getattr(fit, name) for name in _POSTERIOR})
    record["adjustment"] = _adjustment_to_record(fit.adjustment)
    record["without_recensoring"] = None
    if fit.without_recensoring is not None:
        record["without_recensoring"] = _adjustment_to_record(fit.without_recensoring)
    return record


def fit_from_record(record: dict[str, Any], idata: Any) -> TimeRatioFit | TimeRatioPosterior:
    """The fit that `fit_to_record` described."""
    shared = {name: record[name] for name in _FIT}
    shared.update(data=data_from_record(record["trial"]), itt=IntentionToTreat(**record["itt"]))
    if "prior" in record:
        own = {name: record[name] for name in _POSTERIOR}
        return TimeRatioPosterior(**shared, **own, idata=idata)
    plain = None
    if record["without_recensoring"] is not None:
        plain = _adjustment_from_record(record["without_recensoring"])
    adjustment = _adjustment_from_record(record["adjustment"])
    return TimeRatioFit(**shared, adjustment=adjustment, without_recensoring=plain)


def _adjustment_to_record(adjustment: Adjusted) -> Record:
    return Record(adjustment._asdict(), curve=Record(adjustment.curve._asdict()))


def _adjustment_from_record(record: dict[str, Any]) -> Adjusted:
    return Adjusted(**{**record, "curve": ZCurve(**record["curve"])})
