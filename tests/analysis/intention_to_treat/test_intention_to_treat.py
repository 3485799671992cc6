"""The comparison by arm, against R's survival 3.8."""

import numpy as np
import pandas as pd
import pytest

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def trial():
    """Three arms and many ties. It has no random numbers, so that R was given the very same."""
    i = np.arange(600)

    def uniform(prime):
        return ((i + 1) ** 2 * np.sqrt(prime)) % 1

    arm = np.array(["usual", "high", "low"])[i % 3]
    offer, score = 1 * (arm != "usual"), np.round(4 * uniform(2) - 2, 1)
    w = 1 * (uniform(3) < 0.2 + 0.4 * offer + 0.1 * score)
    life = np.ceil(-12 * np.log(uniform(5)) * np.exp(0.7 * w - 0.4 * (i % 2)))
    end = np.ceil(5 + 20 * uniform(7))
    data = pd.DataFrame({"id": i, "arm": arm, "offer": offer, "score": score, "w": w})
    data["time"], data["event"] = np.minimum(life, end), 1 * (life <= end)
    data["entry"] = np.floor(0.6 * data["time"] * uniform(11))
    data["status"] = data["event"] * (1 + (uniform(13) < 0.4))
    data["copies"], data["sampled"] = 1 + i % 4, 0.5 + 2 * uniform(17)
    return data.assign(site=i % 2, clinic=i // 15, x=uniform(19))


def by_arm(formula, data=None, **options):
    return civ.intention_to_treat(civ.CoxIV(formula, trial() if data is None else data, **options))


def numbers(table):
    return table[["estimate", "se", "p_value"]].to_numpy().ravel()


# Each row's coefficient and SE are coxph's. Its p-value is survdiff's, or else coxph's score test:
# the robust one with clusters or sampling weights, and that of ties="exact" with delayed entry.
# Frequency weights were given to R as repeated rows.
PLAIN = "Surv(time, event) ~ x + [w ~ offer]"
CASES = {
    "plain": (PLAIN, {}, [-0.38161521, 0.10420397, 0.0002360177]),
    "strata": (
        "Surv(time, event) ~ strata(site) + [w ~ offer]",
        {},
        [-0.38052515, 0.10421651, 0.00024382773],
    ),
    "entry": (
        "Surv(entry, time, event) ~ [w ~ offer]",
        {},
        [-0.30618603, 0.10439552, 0.0028246943],
    ),
    "frequency": (
        PLAIN,
        {"weights": "copies", "weight_type": "frequency"},
        [-0.34727341, 0.065640603, 1.1290856e-07],
    ),
    "sampling": (
        PLAIN,
        {"weights": "sampled", "weight_type": "sampling"},
        [-0.37973621, 0.10913879, 0.00048104586],
    ),
    "clusters": (
        "Surv(entry, time, event) ~ strata(site) + [w ~ offer]",
        {"cluster": "clinic"},
        [-0.30470229, 0.09691557, 0.0043596279],
    ),
    "continuous": ("Surv(time, event) ~ [w ~ score]", {}, [-0.073128697, 0.043064875, 0.089252882]),
    "arms": (
        "Surv(time, event) ~ [w ~ C(arm, Treatment('usual'))]",
        {},
        [-0.43835357, 0.12326058, 0.00028545641, -0.32526462, 0.12115086, 0.0075012753],
    ),
    "causes": (
        "Competing(time, status, censored=0) ~ [w ~ offer]",
        {},
        [-0.38292591, 0.13420327, 0.0042144901, -0.36432467, 0.16531979, 0.027124395],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_equals_r(name):
    formula, options, expected = CASES[name]
    assert numbers(by_arm(formula, **options)) == pytest.approx(expected, rel=1e-6)


def test_it_equals_r_in_a_published_example(study_file):
    data = pd.read_csv(study_file("immdef.csv"))
    data["w"] = 1 * (data["xoyrs"] < data["progyrs"])
    table = by_arm("Surv(progyrs, prog) ~ [w ~ imm]", data)
    assert numbers(table) == pytest.approx([-0.21713478, 0.113675, 0.05563532], rel=1e-6)
    assert table.loc["imm", "hazard_ratio_upper"] == pytest.approx(1.0057, abs=1e-4)


def test_arms_are_named_with_their_reference_and_tested_together():
    table = by_arm(CASES["arms"][0])
    assert list(table.index) == ["high", "low"]
    notes = " ".join(table.attrs["notes"])
    assert notes.startswith("arm: each arm is compared with the reference, usual.")
    assert "chi-squared 14.22 on 2 df" in notes
    by_hand = trial().assign(
        high=lambda d: 1 * (d.arm == "high"), low=lambda d: 1 * (d.arm == "low")
    )
    coded = by_arm("Surv(time, event) ~ [w ~ high + low]", by_hand)
    assert numbers(coded) == pytest.approx(numbers(table))


def test_two_values_are_two_arms_whatever_their_codes():
    data = trial().assign(offer=lambda d: 10 + 5 * d["offer"])
    assert numbers(by_arm(PLAIN, data)) == pytest.approx(CASES["plain"][2], rel=1e-6)


def test_several_instruments_are_each_taken_alone():
    table = by_arm("Surv(time, event) ~ x + [w ~ offer + score + offer:x]")
    assert list(table.index) == ["offer", "score"]
    assert numbers(table) == pytest.approx(CASES["plain"][2] + CASES["continuous"][2], rel=1e-6)


def test_start_stop_rows_are_the_same_people():
    data = trial()
    middle = data["time"] / 2
    first, second = data.assign(entry=0.0, time=middle, event=0), data.assign(entry=middle, x=0.0)
    rows = pd.concat([first, second], ignore_index=True)
    table = by_arm("Surv(entry, time, event) ~ x + [w ~ offer]", rows, id="id")
    assert numbers(table) == pytest.approx(CASES["plain"][2], rel=1e-6)


def test_an_arm_with_no_events_has_a_test_and_no_estimate():
    data = trial()
    data.loc[data["arm"] == "low", "event"] = 0
    table = by_arm(CASES["arms"][0], data)
    assert list(table.loc["low", ["estimate", "lower", "upper"]]) == [-np.inf, -np.inf, np.inf]
    assert table.loc["low", "p_value"] < 1e-10
    without = by_arm(PLAIN, data[data["arm"] != "low"])
    assert numbers(table.loc[["high"]]) == pytest.approx(numbers(without), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("Surv(time, event) ~ x + [w ~ offer:x]", {}, "only in interactions"),
        ("Surv(time, event) ~ [w ~ bs(score, df=3)]", {}, "several columns"),
        ("Surv(time, event) ~ x + [w ~ 1]", {"rho": 0.0}, "no instrument"),
        ("Interval(entry, time) ~ [w ~ offer]", {}, "exact event times"),
    ],
)
def test_what_has_no_conventional_answer_is_refused(formula, options, reason):
    model = civ.CoxIV(formula, trial(), **options)
    with pytest.raises(civ.InputError, match=reason):
        civ.intention_to_treat(model)
