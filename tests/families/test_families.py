"""Each kind of treatment agrees with itself, and a new kind needs only its entry in the table."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_coxiv as civ
from bayes_coxiv.families.array_ops import NUMPY
from bayes_coxiv.families.copulas import Copula
from bayes_coxiv.families.treatments import FAMILIES, FLOORED, HALF_LINE, POINT, STEPS, Normal
from bayes_coxiv.model.integrand import log_place, log_treatment_factor

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


class CubeRoot(Normal):
    """A skewed dose, whose cube root is normal."""

    linear = False

    def response(self, dose):
        return dose ** (1 / 3)

    def log_jacobian(self, dose):
        return -np.log(3) - 2 / 3 * np.log(dose)

    def units(self, layout):
        return layout.counts["root"], 2.0

    def counts(self, dose, each):
        return {"root": np.average(self.response(dose), weights=each)}

    def draw(self, index, v, tau):
        return (index + tau * v) ** 3


@pytest.mark.parametrize("family", FAMILIES.values(), ids=list(FAMILIES))
def test_drawn_treatments_have_the_distribution_of_the_integrand(family):
    u, index, rho, tau, widths = 0.8, 0.4, -0.6, 0.5, [0.7] * (family.region == STEPS)
    family = replace(family, levels=(0.0, 1.0, 5.0)) if widths else family
    shares = (np.arange(100_000) + 0.5) / 100_000
    doses = family.draw(index, stats.norm.ppf(shares, rho * u, np.sqrt(1 - rho**2)), tau, widths)

    def chance(dose):
        place = family.place(family.response(dose), index, tau, widths, NUMPY)
        found = log_place([u], [rho], place, Copula(), NUMPY) - np.log(tau) * place.point
        if family.region in (POINT, HALF_LINE):
            assert found == pytest.approx(
                log_treatment_factor(u, family.response(dose), index, rho, tau, family)
            )
        return np.exp(found + family.log_jacobian(dose))

    if family.has_tau:
        low, high = np.quantile(doses, [0.5, 0.9])
        assert integrate.quad(chance, low, high)[0] == pytest.approx(0.4, abs=1e-4)
    for level in family.levels or [0.0] * (family.region == FLOORED):
        assert chance(level) == pytest.approx(np.mean(doses == level), abs=1e-4)


def test_one_entry_in_the_table_makes_a_new_kind_of_treatment(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "cubed", CubeRoot("cubed", "W = (a + tau V)^3", "cube-root"))
    rng = np.random.default_rng(0)
    z, v, other = rng.normal(size=(3, 3000))
    dose = (2 + 0.2 * z + 0.2 * v) ** 3
    time = rng.exponential(size=3000) * np.exp(1 - 0.15 * dose - 0.6 * v - 0.8 * other)
    data = pd.DataFrame({"time": np.minimum(time, 2), "event": time < 2, "w": dose, "z": z})
    model = civ.CoxIV("Surv(time, event) ~ [w ~ z]", data, treatment_model="cubed", intervals=1)
    mle = model.fit_mle()
    table = mle.summary()
    assert np.all(np.abs(table["estimate"] - [0.15, 2, 0.2, 0.6, 1, 0.2]) <= 4 * table["se"])

    effect, intercept, slope, rho, _, tau = table["estimate"]
    v = (np.cbrt(dose) - intercept - slope * z) / tau
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    rate = mle.baseline_hazard()["hazard"].item() * np.exp(
        effect * dose + rho * v + np.sqrt(1 - rho**2) * nodes[:, None]
    )
    outcome = weights @ (rate ** (time < 2) * np.exp(-rate * np.minimum(time, 2))) / weights.sum()
    density = stats.norm.pdf(v) / (3 * tau * np.cbrt(dose) ** 2)
    assert mle.log_likelihood == pytest.approx(np.log(outcome * density).sum(), abs=0.01)

    laplace = model.sample(500, method="laplace", random_seed=0)
    for fit in (model.fit_em(random_seed=0), laplace, model.fit_anchored()):
        fit.save(path := tmp_path / f"{fit.method}.nc")
        row = civ.load(path).summary().iloc[0]
        assert row["estimate"] == pytest.approx(0.15, abs=4 * row["se"])
    replicated = civ.predictive(mle, draws=2, random_seed=1).idata["posterior_predictive"]
    assert replicated["treatment"].std() == pytest.approx(dose.std(), rel=0.1)


def test_only_the_table_and_a_default_name_a_kind_of_treatment():
    naming = {
        path.name
        for path in Path(civ.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and node.value in FAMILIES
    }
    assert naming == {"treatments.py", "distribution.py"}
