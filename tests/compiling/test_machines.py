"""The cache of machine code and the count of cores, on machines that are not a laptop."""

import errno
import runpy

import loky.backend.context
import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from bayes_coxiv._threads import available_cores
from bayes_coxiv.compiling import decorators as compiling

SOURCE = """
from bayes_coxiv.compiling.decorators import CFunction, compiled, inlined

@inlined
def double(x):
    return 2 * x

@compiled
def more(x):
    return double(x) + 1

def less(x):
    return double(x) - 1

callback = CFunction(less, "float64(float64)", allocates=False)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "cache_folder", compiling.cache_folder.__wrapped__)
    return tmp_path / "cache"


@pytest.fixture
def hits(tmp_path, cache, monkeypatch):
    """Define and call the functions anew, and say whether everything came from the cache."""
    (tmp_path / "tiny.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)

    def hits(argument=3.0):
        with numba.core.event.install_recorder("numba:compile") as compilations:
            made = runpy.run_module("tiny", run_name="builtins")
            assert made["more"](argument) == 2 * argument + 1
            assert made["callback"].compile().ctypes(3.0) == 5
        return not compilations.buffer

    return hits


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cut_file_is_a_miss_and_is_written_again(hits, cache, pattern):
    hits()
    for file in cache.rglob(pattern):
        file.write_bytes(file.read_bytes()[:40])
    assert [hits(), hits(), hits()] == [False, False, True]


def test_no_two_signatures_share_a_folder(hits, cache):
    """Two processes that saved to one at the same moment could give both the same file."""
    assert [hits(), hits(3), hits(), hits(np.int64(3))] == [False, False, True, True]
    for_floats, for_integers = cache.rglob("*more*.nbc")
    assert for_floats.parent != for_integers.parent


def test_it_compiles_without_the_private_option(hits, monkeypatch):
    monkeypatch.setattr(compiling, "_COUNTING", "_an_option_that_numba_lacks")
    assert compiling._without_counting() == {}
    assert [hits(), hits()] == [False, True]


def test_the_digest_covers_generated_code_and_the_constants_in_it():
    covered = {"/".join(path.parts[-2:]) for path in compiling.compiled_sources()}
    assert covered >= {"compiling/addresses.py", "compiling/decorators.py", "general/work.py"}
    assert covered >= {"model/segments.py", "families/treatments.py", "families/copulas.py"}
    assert "outcomes/causes.py" in covered
    assert "plots/forest.py" not in covered


def test_a_full_disk_is_a_miss(hits, cache, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert not hits()
    assert not list(cache.rglob("*.nbi"))


def test_unlike_processors_do_not_share_a_cache(cache, monkeypatch):
    own = compiling.cache_folder()
    assert compiling.cache_folder() == own
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert compiling.cache_folder() != own


def test_a_containers_quota_limits_the_cores(monkeypatch):
    monkeypatch.setattr(loky.backend.context, "_cpu_count_cgroup", lambda cores: 1)
    assert available_cores() == 1
