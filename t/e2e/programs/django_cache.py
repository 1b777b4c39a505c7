"""Usage: django_cache.py BACKEND HOST:PORT PREFIX"""
import sys

from django.conf import settings
from django.core.cache import cache

backend, address, prefix = sys.argv[1:]
settings.configure(CACHES={"default": {
    "BACKEND": f"django.core.cache.backends.memcached.{backend}",
    "LOCATION": address, "KEY_PREFIX": prefix}})

cache.set("page", {"title": "Grüße"}, timeout=None)
assert cache.get("page") == {"title": "Grüße"}
assert not cache.add("page", "other")
assert cache.get_or_set("visits", 1) == 1
assert (cache.incr("visits", 10), cache.decr("visits")) == (11, 10)
assert cache.touch("page", 100) and not cache.touch("absent", 100)
assert cache.incr_version("page") == 2
assert (cache.get("page"), cache.get("page", version=2)) == (None, {"title": "Grüße"})

assert cache.set_many({"a": 1, "b": [2]}, timeout=40 * 24 * 3600) == []
assert cache.get_many(["a", "b", "c"]) == {"a": 1, "b": [2]}
cache.set("a", 1, timeout=0)
assert cache.get("a") is None
assert cache.delete("b") and not cache.delete("b")
cache.clear()
assert cache.get("visits") is None
print("ok")
