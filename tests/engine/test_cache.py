"""The one cache, of decoded blocks and of the editor's tiles and fills."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from scanmend.engine.cache import Cache

THIRD = 2**20 // 3 - 1000  # three such values fit in a mebibyte


def test_the_least_recently_used_value_goes_first():
    cache = Cache(1, lambda size: size)
    for key in "abc":
        cache.put(key, THIRD)
    assert cache.peek("a") == THIRD
    cache.put("d", THIRD)
    assert list(cache.values) == ["c", "a", "d"]


def test_a_value_that_is_too_large_displaces_nothing():
    cache = Cache(1, lambda size: size)
    cache.put("small", 1)
    assert cache.get("large", lambda: 2**21) == 2**21
    assert list(cache.values) == ["small"]


def test_the_last_values_of_the_last_groups_stay_however_large_they_are():
    cache = Cache(1, lambda size: size, spare=2)
    for group in "abc":
        for item in range(3):
            cache.put((group, item), 2**21)
    assert list(cache.values) == [("b", 1), ("b", 2), ("c", 1), ("c", 2)]


def test_threads_that_ask_at_once_share_one_call():
    cache = Cache(1)
    asking = threading.Barrier(4)
    calls = []

    def make():
        calls.append(1)
        threading.Event().wait(0.05)
        return "value"

    def ask(_):
        asking.wait()
        return cache.get("key", make)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(ask, range(4))) == ["value"] * 4
    assert len(calls) == 1


def test_a_failure_is_not_kept():
    cache = Cache(1)
    with pytest.raises(ZeroDivisionError):
        cache.get("key", lambda: 1 / 0)
    assert cache.get("key", lambda: 5) == 5
