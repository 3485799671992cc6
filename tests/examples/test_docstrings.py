"""Each public function's docstring has an example, and it runs."""

import doctest

import matplotlib.pyplot as plt
import pytest

import bayes_coxiv as civ

RESULTS = {"PointFit", "Posterior", "CrossoverFit", "CrossoverPosterior"}
NAMES = sorted(set(civ.__all__) - RESULTS - {"FitWarning", "InputError"})


def example_of(name):
    function = civ.datasets.load if name == "datasets" else getattr(civ, name)
    return doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, None)


def test_every_public_function_has_an_example_that_calls_it():
    for name in NAMES:
        assert any(f"civ.{name}" in step.source for step in example_of(name).examples), name


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch, study_file):
    if name == "datasets":
        monkeypatch.setenv("BAYES_COXIV_DATA", str(study_file("VitD.RData").resolve().parent))
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.DocTestRunner(optionflags=flags).run(example_of(name)).failed == 0
    plt.close("all")
