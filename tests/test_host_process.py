"""The package leaves its host's process as it found it, from threads too.

pandas, xarray and matplotlib call `catch_warnings`, which among threads leaks their own filters at
random. So the filters are compared exactly only on one thread.
"""

import ast
import ctypes
import gc
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import matplotlib
import numba
import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import bayes_coxiv as civ
from bayes_coxiv._errors import collected, warn
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import in_order, limit_cores
from bayes_coxiv.inference.posterior.mixing import mixing_statistics
from bayes_coxiv.inference.priors.reading import read_prior
from bayes_coxiv.plots.drawing.canvas import offscreen

FORMULA = "Surv(time, event) ~ x + [w ~ z]"


def blas_threads():
    found = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return {library["filepath"]: library["num_threads"] for library in found}


def set_blas_threads(counts):
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        library.set_num_threads(counts[library.filepath])


def state():
    return {
        "blas": blas_threads(),
        "collector": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        # Reading the backend would choose one.
        "style": {key: value for key, value in dict.items(matplotlib.rcParams) if key != "backend"},
        "fonts": list(font_manager.fontManager.ttflist),
        "numpy": np.geterr(),
        "our filters": [entry for entry in warnings.filters if entry[2] is civ.FitWarning],
    }


@pytest.fixture(scope="module")
def analyse(tmp_path_factory):
    """Read a file, fit it and plot it. It has run once, since libraries add filters on import."""
    path = tmp_path_factory.mktemp("host") / "cohort.csv"
    civ.simulate(1, 300, 1).to_csv(path, index=False)

    def run(seed):
        model = civ.CoxIV(FORMULA, civ.read_table(path))
        model.sample(50, chains=2, random_seed=seed, progressbar=False)
        civ.sigma_sensitivity(model, [1], progressbar=False)
        civ.run_study(1, 200, methods="ordinary", replications=1, cores=1, random_seed=seed)
        fit = model.fit_mle(interval="wald")
        with offscreen():
            civ.plot_forest(fit)
        return fit.log_likelihood

    with collected():
        run(0)
    return run


@pytest.fixture
def two_blas_threads():
    """As at the start of a program: `threadpool_limits` would keep control for this thread."""
    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(set_blas_threads, dict.fromkeys(before, 2)).result()
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(set_blas_threads, before).result()


def test_an_analysis_changes_nothing(analyse, two_blas_threads):
    before, filters = state(), list(warnings.filters)
    with collected():
        analyse(1)
    assert state() == before
    assert warnings.filters == filters


def test_nor_do_analyses_in_a_thread_pool(analyse, two_blas_threads):
    def quietly(seed):
        with collected():
            return analyse(seed)

    before = state()
    with ThreadPoolExecutor(3) as pool:
        heights = list(pool.map(quietly, range(3)))
    assert state() == before
    assert heights == pytest.approx([heights[0]] * 3)


def test_blas_is_put_back_when_the_first_thread_in_is_the_first_out(two_blas_threads):
    before = blas_threads()
    first, second = limit_cores(), limit_cores()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        meanwhile = other.submit(blas_threads).result()
        other.submit(second.__exit__, None, None, None).result()
    assert set(meanwhile.values()) <= {1}
    assert blas_threads() == before


def test_a_programs_own_blas_limit_is_put_back():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with limit_cores():
            assert set(blas_threads().values()) <= {1}
        assert blas_threads() == before


def test_collecting_warnings_leaves_those_of_other_threads_alone():
    with pytest.warns(civ.FitWarning) as raised, collected() as texts:
        other = threading.Thread(target=warn, args=["theirs"])
        other.start()
        other.join()
        list(in_order(warn, ["ours", "ours"]))
    assert texts == ["ours", "ours"]
    assert [str(warning.message) for warning in raised] == ["theirs"]


def test_measuring_the_chains_never_silences_warnings(monkeypatch):
    draws = np.random.default_rng(1).normal(size=(2, 100, 1))
    expected = mixing_statistics(draws)
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        found = mixing_statistics(draws)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("text", [r"Beta('\d', 2)", "Beta(2if 1else 3, 2)", "Beta(0xfor 1, 2)"])
def test_a_prior_that_python_would_warn_of_is_only_refused(text, recwarn):
    with pytest.raises(civ.InputError, match="cannot be read"):
        read_prior(text, "rho")
    assert not recwarn.list


@cache
def names_by_file():
    """The names, attributes and imports in the code of each of the package's files."""
    package, names = Path(civ.__file__).parent, {}
    for path in package.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        fields = ("id", "attr", "name", "module")
        used = {getattr(node, field, None) for node in nodes for field in fields}
        names[path.relative_to(package).as_posix()] = used
    return names


def files_that_use(*names):
    return {file for file, used in names_by_file().items() if used.intersection(names)}


def test_only_the_command_changes_the_warning_filters():
    names = "catch_warnings", "simplefilter", "filterwarnings", "resetwarnings", "showwarning"
    assert files_that_use(*names) == {"cli/program.py", "cli/terminal.py"}


def test_one_module_sets_blas_and_none_sets_matplotlib():
    assert files_that_use("threadpoolctl") == {"_threads.py"}
    assert files_that_use("rc_context", "addfont", "switch_backend") == set()


def test_nothing_uses_the_collector_or_the_temporary_files_that_fail_on_windows():
    assert files_that_use("gc", "TemporaryFile", "TemporaryDirectory") == set()


def test_importing_never_touches_the_collector():
    code = (
        "import gc, bayes_coxiv as civ; del gc.disable, gc.enable, gc.freeze, gc.unfreeze; "
        "print(civ.InputError.__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "InputError\n"


def test_a_users_figure_keeps_its_own_tight_layout(mle):
    figure = Figure(figsize=(9, 3))
    ours, theirs = figure.subplots(1, 2)
    civ.plot_forest(mle, ax=ours)
    figure.colorbar(theirs.imshow(np.eye(2)))
    assert "tight_layout" not in vars(figure)
    with warnings.catch_warnings(action="error", category=UserWarning):
        figure.tight_layout(rect=(0, 0, 0.8, 1))
    assert figure.subplotpars.right < 0.8


def test_ctrl_c_in_compiled_code_is_a_keyboard_interrupt():
    press = ctypes.CFUNCTYPE(None)(("PyErr_SetInterrupt", ctypes.pythonapi))

    @numba.njit
    def compiled(values):
        press()
        return 1.0, values.copy()  # numba gives a SystemError here

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            busy("Fitting")(compiled)(np.zeros(2))
    finally:
        signal.signal(signal.SIGINT, handler)


def test_any_other_system_error_stays_one():
    @busy("Fitting")
    def fail():
        raise SystemError("a fault") from ValueError()

    with pytest.raises(SystemError, match="a fault"):
        fail()
