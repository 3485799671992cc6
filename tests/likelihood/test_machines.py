"""The cache of machine code and the count of cores, on machines that are not a laptop."""

import errno
import runpy

import loky.backend.context
import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from bayes_coxiv._threads import available_cores
from bayes_coxiv.likelihood import compiling

SOURCE = """
from bayes_coxiv.likelihood.compiling import c_callback, compiled, inlined

@inlined
def double(x):
    return 2 * x

@compiled
def more(x):
    return double(x) + 1

def less(x):
    return double(x) - 1

callback = c_callback("float64(float64)", less)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "cache_folder", compiling.cache_folder.__wrapped__)
    return tmp_path / "cache"


@pytest.fixture
def hits(tmp_path, cache, monkeypatch):
    """Define and call the functions anew, and count those that came from the cache."""
    (tmp_path / "tiny.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)

    def hits():
        made = runpy.run_module("tiny", run_name="builtins")
        assert (made["more"](3.0), made["callback"].ctypes(3.0)) == (7, 5)
        jitted = len(made["more"].stats.cache_hits)
        return jitted + made["callback"].cache_hits

    return hits


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cut_file_is_a_miss_and_is_written_again(hits, cache, pattern):
    hits()
    for file in cache.rglob(pattern):
        file.write_bytes(file.read_bytes()[:40])
    assert [hits(), hits()] == [0, 2]


def test_code_that_was_saved_for_other_types_is_a_miss(hits, cache):
    hits()
    runpy.run_module("tiny", run_name="builtins")["more"](3)
    for_floats, for_integers = sorted(cache.rglob("*more*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert [hits(), hits()] == [1, 2]


def test_a_full_disk_is_a_miss(hits, cache, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert hits() == 0
    assert not list(cache.rglob("*.nbi"))


def test_unlike_processors_do_not_share_a_cache(cache, monkeypatch):
    own = compiling.cache_folder()
    assert compiling.cache_folder() == own
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert compiling.cache_folder() != own


def test_a_containers_quota_limits_the_cores(monkeypatch):
    monkeypatch.setattr(loky.backend.context, "_cpu_count_cgroup", lambda cores: 1)
    assert available_cores() == 1
