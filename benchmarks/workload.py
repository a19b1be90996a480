"""2 threads x 20,000 operations on a shared lock-protected LRU cache, plus thread-local work."""

import threading
from collections import OrderedDict

OPS = 20_000


class LRU:
    def __init__(self, capacity=128):
        self.capacity = capacity
        self.lock = threading.Lock()
        self.data = OrderedDict()
        self.hits = 0
        self.misses = 0

    def get(self, key):
        with self.lock:
            if key in self.data:
                self.data.move_to_end(key)
                self.hits += 1
                return self.data[key]
            self.misses += 1
            return None

    def put(self, key, value):
        with self.lock:
            self.data[key] = value
            self.data.move_to_end(key)
            if len(self.data) > self.capacity:
                self.data.popitem(last=False)


class Point:
    def __init__(self, x, y):
        self.x = x
        self.y = y

    def norm(self):
        return self.x * self.x + self.y * self.y


class LockedPoint:
    def __init__(self, x, y):
        self.lock = threading.Lock()
        self.x = x
        self.y = y

    def norm(self):
        with self.lock:
            return self.x * self.x + self.y * self.y


class Shards:
    """The same cache as many objects, each with a lock of its own."""

    def __init__(self, count=64):
        self.shards = [LRU(max(128 // count, 1)) for _ in range(count)]

    def get(self, key):
        return self.shards[key % len(self.shards)].get(key)

    def put(self, key, value):
        self.shards[key % len(self.shards)].put(key, value)

    @property
    def hits(self):
        return sum(shard.hits for shard in self.shards)

    @property
    def misses(self):
        return sum(shard.misses for shard in self.shards)


def worker(cache, seed, ops=OPS, point=Point):
    state = seed
    total = 0
    for i in range(ops):
        state = (state * 1103515245 + 12345) % 2147483648
        key = (state >> 8) % 256
        p = point(i, key)
        total += p.norm() % 7
        if i % 2:
            cache.get(key)
        else:
            cache.put(key, total)
    return total


def check(cache, ops=OPS):
    return cache.hits + cache.misses == 2 * (ops // 2)


def run(ops=OPS, cache=None, point=Point):
    cache = LRU() if cache is None else cache
    threads = [threading.Thread(target=worker, args=(cache, s, ops, point)) for s in (1, 2)]
    for t in threads:
        t.start()
    for t in threads:
        t.join()
    assert check(cache, ops)


def test_workload():
    run()


if __name__ == "__main__":
    run()
