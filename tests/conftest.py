import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import bayes_coxiv as civ

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def study_file():
    """The path of a public study's file. Without it a test skips, and in CI it fails."""

    def find(name):
        path = Path(os.environ.get("BAYES_COXIV_DATA", "no-folder"), name)
        if not path.is_file():
            reason = f"needs {name} in the folder that BAYES_COXIV_DATA names"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        return path

    return find


@pytest.fixture(scope="session")
def jtpa(study_file):
    return pd.read_csv(study_file("clean_dataset_JTPA.csv"))


@pytest.fixture(scope="session")
def illinois(study_file):
    return pd.read_csv(study_file("illinois_jsie.csv"))


@pytest.fixture(scope="session")
def vitd(study_file):
    return pd.read_csv(study_file("vitd.csv"))


@pytest.fixture(scope="session")
def data():
    """Scenario 1. Shared between tests: copy it before changing it."""
    return civ.simulate(scenario=1, n=1000, random_seed=2)


@pytest.fixture(scope="session")
def model(data):
    return civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)


@pytest.fixture(scope="session")
def mle(model):
    return model.fit_mle()


@pytest.fixture(scope="session")
def em(model):
    return model.fit_em(random_seed=1)


@pytest.fixture(scope="session")
def posterior(model):
    return model.sample(random_seed=1, progressbar=False)
