"""Outcomes that share the work of building their designs get the designs that they would alone."""

import numpy as np
import pytest

import bayes_coxiv as civ
from bayes_coxiv.design import build
from bayes_coxiv.design.memo import Memo

DATA = civ.simulate(1, 1500, 1)
ROW = np.arange(len(DATA))
DATA = DATA.assign(group=np.array(list("abc"))[ROW % 3], noise=np.sin(ROW), site=ROW % 4)
RIGHT = " ~ center(x) + group + strata(site) + [w ~ z + noise]"
OUTCOMES = {
    "blanks": (DATA["time"].mask(ROW < 100), DATA["event"]),
    "sound": (DATA["time"], DATA["event"]),
    "other blanks": (DATA["time"].mask(ROW >= 1400), DATA["event"]),
    "coarse": (np.ceil(DATA["time"]), DATA["event"]),
    "no events": (DATA["time"], 0),
    "none in a group": (DATA["time"], DATA["event"].mask(DATA["group"] == "b", 0)),
    "none in a stratum": (DATA["time"], DATA["event"].mask(DATA["site"] == 2, 0)),
    "a missing code": (DATA["time"].mask(ROW < 9, 9999), DATA["event"]),
    "nobody censored": (DATA["time"], 1),
}


def described(name, **options):
    time, event = OUTCOMES[name]
    data = DATA.assign(**{f"{name} time": time, name: event})
    formula = f"Surv(`{name} time`, `{name}`)" + RIGHT
    try:
        design = build.build_design(formula, data, missing="drop", **options)
    except civ.InputError as error:
        return str(error)
    people = {key: np.asarray(value).tolist() for key, value in vars(design.people).items()}
    return repr(design.layout), design.groups, people


@pytest.mark.parametrize("weights", [None, {"z": -1.0, "noise": 0.5}])
def test_each_design_with_its_warnings_or_its_refusal_is_unchanged(weights):
    memo = Memo()
    alone = {name: described(name, instrument_weights=weights) for name in OUTCOMES}
    assert len({str(found) for found in alone.values()}) == len(OUTCOMES)
    for name in OUTCOMES:
        assert described(name, instrument_weights=weights, memo=memo) == alone[name], name


def test_the_right_side_is_coded_once_for_each_set_of_rows(monkeypatch):
    calls, encode = [], build._encode
    monkeypatch.setattr(build, "_encode", lambda *given: calls.append(1) or encode(*given))
    memo = Memo()
    for name in OUTCOMES:
        described(name, memo=memo)
    assert len(calls) == 3
