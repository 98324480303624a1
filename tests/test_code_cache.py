"""Compiled code outlives a program, and nothing that happens to its folder changes a result."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxrn
from jaxrn import _code_cache
from jaxrn._code_cache import CodeCache

pytestmark = pytest.mark.core
needs_owners = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
PROGRAM = """
{first}
import jaxrn, jax
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
rate = jaxrn.parse("A -> 0 @ k; k = 1").params["k"]
print(jax.jit(lambda k: jax.numpy.exp(-k))(rate))
print(sum(event.endswith("cache_hits") for event in events))
"""


def run(folder, first="", **environment):
    """The hits of a fresh program, whose result must be right and whose stderr must be empty."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(first=first)],
        env=clean | {"JAXRN_CACHE_DIR": str(folder), THRESHOLD.upper(): "0"} | environment,
        capture_output=True,
        text=True,
    )
    assert not done.stderr
    value, hits = map(float, done.stdout.split())
    assert value == pytest.approx(np.exp(-1))
    return hits


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache that keeps every program."""
    jaxrn.parse("A -> 0 @ 1")
    monkeypatch.setenv("JAXRN_CACHE_DIR", str(tmp_path / "cache"))
    before = getattr(jax.config, THRESHOLD)
    jax.config.update(THRESHOLD, 0.0)
    yield tmp_path / "cache"
    jax.config.update(THRESHOLD, before)


def times(factor):
    """Compiles or loads a program afresh, and checks its answer."""
    assert float(jax.jit(lambda x: factor * x)(np.float64(7))) == factor * 7


@pytest.mark.parametrize("first", ["", "import jax.numpy as jnp; jnp.ones(3) + 1"])
def test_a_second_program_loads_the_code_whenever_jax_was_first_used(first, tmp_path):
    assert run(tmp_path, first) == 0
    assert run(tmp_path, first) > 0


def test_nothing_is_kept_if_jaxrn_may_not_configure(tmp_path):
    run(tmp_path, JAXRN_CONFIGURE="0", JAX_ENABLE_X64="1")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, _: b"",
        lambda own, _: own[: len(own) // 2],
        lambda own, _: own[:-40] + bytes([own[-40] ^ 1]) + own[-39:],
        lambda _, other: other,
    ],
    ids=["emptied", "truncated", "one bit", "another program's"],
)
@pytest.mark.filterwarnings("error")
def test_a_damaged_entry_is_replaced(damage, folder):
    times(2)
    (entry,) = folder.iterdir()
    times(3)
    (other,) = set(folder.iterdir()) - {entry}
    damaged = damage(entry.read_bytes(), other.read_bytes())
    entry.write_bytes(damaged)
    times(2)
    assert entry.read_bytes() != damaged
    mended = entry.stat().st_ino
    times(2)
    assert entry.stat().st_ino == mended


def test_programs_that_differ_only_in_a_python_callback_keep_their_own(folder):
    def calling(function):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.jit(lambda x: jax.pure_callback(function, shape, x))(np.float64(4))

    assert [calling(np.sqrt), calling(np.square), calling(np.sqrt)] == [2, 16, 2]


@pytest.mark.parametrize(
    ("setting", "value"),
    [("jax_enable_compilation_cache", False), ("jax_compilation_cache_max_size", 0)],
)
def test_the_user_can_turn_it_off_at_any_time(setting, value, folder):
    before = getattr(jax.config, setting)
    jax.config.update(setting, value)
    try:
        times(2)
    finally:
        jax.config.update(setting, before)
    assert not folder.exists()


def test_the_users_own_folder_takes_over_at_any_time(folder, tmp_path):
    from jax.experimental.compilation_cache import compilation_cache

    times(2)
    compilation_cache.set_cache_dir(str(tmp_path / "own"))
    try:
        times(3)
    finally:
        compilation_cache.set_cache_dir(None)
        compilation_cache.reset_cache()
    assert len(list(folder.iterdir())) == len(list((tmp_path / "own").iterdir())) == 1


@needs_owners
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(jaxrn.JaxrnWarning, match="chmod 700"):
        times(2)
    assert not list(folder.iterdir())


@needs_owners
def test_an_entry_that_another_user_may_have_written_is_not_read(tmp_path, monkeypatch):
    cache = CodeCache(tmp_path, 1000)
    cache.put("key", b"code")
    (entry,) = tmp_path.iterdir()
    entry.chmod(0o666)
    assert cache.get("key") is None
    cache.put("key", b"code")
    assert cache.get("key") == b"code"
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert cache.get("key") is None


def test_each_kind_of_cpu_has_its_own_entries(tmp_path, monkeypatch):
    cache = CodeCache(tmp_path, 1000)
    description = tmp_path / "cpuinfo"
    monkeypatch.setattr(_code_cache, "_CPU_DESCRIPTION", description)
    monkeypatch.setattr(_code_cache, "_machine", _code_cache._machine.__wrapped__)
    description.write_text("cpu MHz : 1\nflags\t: sse2 avx512f\n")
    cache.put("key", b"wide")
    description.write_text("cpu MHz : 1\nflags\t: sse2\n")
    assert cache.get("key") is None
    cache.put("key", b"narrow")
    description.write_text("cpu MHz : 2\nflags\t: sse2 avx512f\n")
    assert cache.get("key") == b"wide"


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EROFS])
@pytest.mark.filterwarnings("error")
def test_a_full_or_read_only_disk_costs_only_the_entry(fault, folder, monkeypatch):
    def fail(*_):
        raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(os, "replace", fail)
    times(2)
    assert not list(folder.iterdir())


def test_a_reader_never_sees_a_part_of_what_others_write(tmp_path):
    codes = [bytes([i]) * 200_000 for i in range(4)]
    CodeCache(tmp_path, 10**7).put("key", codes[0])

    def write_and_read(code):
        cache = CodeCache(tmp_path, 10**7)
        cache.put("key", code)
        return cache.get("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, codes * 20)) <= set(codes)


def test_the_least_recently_used_entry_makes_room_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    cache = CodeCache(tmp_path, 2500)
    for age, key in enumerate("ab"):
        cache.put(key, bytes(1000))
        os.utime(cache._entry(key), (age, age))
    cache.get("a")
    cache.put("c", bytes(1000))
    cache.put("too large", bytes(3000))
    assert [key for key in ("a", "b", "c", "too large") if cache.get(key)] == ["a", "c"]
    assert (tmp_path / "notes.txt").exists()
