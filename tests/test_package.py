import os
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import bayes_coxiv as civ

PROJECT = Path(__file__).parents[1]
FIT = "civ.CoxIV('Surv(time, event) ~ x + [w ~ z]', civ.simulate(1, 300, 1)).fit_mle()"


def run(code, **environment):
    command = [sys.executable, "-c", f"import sys, bayes_coxiv as civ; {code}"]
    return subprocess.run(
        command, capture_output=True, text=True, check=True, env=os.environ | environment
    ).stdout


def test_importing_and_a_point_fit_load_neither_pymc_nor_matplotlib():
    heavy = {"pymc", "pytensor", "matplotlib", "formulaic"}
    assert run(f"{FIT}; print({heavy} & set(sys.modules))") == "set()\n"


def test_importing_leaves_the_collector_as_the_program_set_it():
    state = "print(gc.isenabled(), gc.get_freeze_count() > 1000)"
    code = f"import gc; civ.simulate; {state}; gc.freeze(); gc.disable(); civ.CoxIV; {state}"
    assert run(code) == "True False\nFalse True\n"


def test_sampling_does_not_load_pymc():
    sampled = FIT.replace("fit_mle()", "sample(100).summary()")
    assert run(f"{sampled}; print('pymc' in sys.modules)") == "False\n"


def test_every_public_name_is_documented():
    reference = (PROJECT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in civ.__all__:
        thing = getattr(civ, name)
        assert thing.__doc__
        assert f"::: {getattr(thing, '__module__', None) or thing.__name__}" in reference, name


def test_compiled_code_is_cached_outside_the_package(mle):
    assert not list(Path(civ.__file__).parent.rglob("*.nbi"))
    code = f"{FIT}; from bayes_coxiv.likelihood.sweep import sweep; print(sweep.code.cache_hits)"
    assert run(code) == "1\n"


@pytest.mark.slow
def test_code_from_the_second_process_is_used_and_gives_the_same_draws(tmp_path):
    sampled = FIT.replace("fit_mle()", "sample(50, random_seed=1).summary()['estimate'].sum()")
    code = (
        "from bayes_coxiv.compiling import ahead; ahead.available_cores = lambda: 2; "
        "from bayes_coxiv.likelihood.fast.integrator import without_entry; "
        f"from bayes_coxiv.inference.posterior.callback import log_density; print({sampled}, "
        "without_entry.code.cache_hits, log_density.code.cache_hits)"
    )
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == f"{eval(sampled)} 1 1\n"


@pytest.mark.slow
def test_it_works_with_nowhere_to_write(tmp_path):
    (tmp_path / "file").touch()  # no folder can be made under a file, even by root
    printed = run(f"print({FIT}.log_likelihood)", NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"))
    assert float(printed) == pytest.approx(eval(FIT).log_likelihood)


def test_the_versions_match():
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    assert project["version"] == civ.__version__
    assert f"version: {civ.__version__}\n" in (PROJECT / "CITATION.cff").read_text()


def test_no_class_name_means_two_things():
    sources = [path.read_text("utf-8") for path in Path(civ.__file__).parent.rglob("*.py")]
    names = Counter(re.findall(r"(?m)^class (\w+)", "\n".join(sources)))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
