import pytest

import bayes_coxiv as civ


@pytest.fixture(scope="session")
def patients():
    """Shared between tests: copy it before changing it."""
    return civ.simulate_crossover(400, random_seed=3)


@pytest.fixture(scope="session")
def crossover():
    def make(data, formula="Surv(months, died) ~ [drug ~ arm]", **options):
        columns = {"switch_time": "switched", "censor_time": "cutoff"}
        return civ.Crossover(formula, data, **columns | options)

    return make


@pytest.fixture(scope="session")
def trial(crossover, patients):
    return crossover(patients)


@pytest.fixture(scope="session")
def adjusted(trial):
    return trial.fit()


@pytest.fixture(scope="session")
def sampled(trial):
    return trial.sample(switchers="Beta(6, 2)", random_seed=1)
