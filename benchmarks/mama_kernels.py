"""Kernels for `parallelism.py`. Each does its arithmetic in `work`, a call that releases the GIL."""

import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor

STEPS = 12
ROUNDS = 12_000


def work(seed):
    return hashlib.pbkdf2_hmac("sha256", b"%d" % seed, b"salt", ROUNDS)[0]


class Total:
    def __init__(self):
        self.value = 0
        self.lock = threading.Lock()


def in_parallel(workers, function):
    threads = [threading.Thread(target=function, args=(index,)) for index in range(workers)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def blocks(workers):
    """Each thread transforms its own items of one list, as in the paper's crypt."""
    data = list(range(workers * STEPS))

    def transform(index):
        for item in range(index * STEPS, (index + 1) * STEPS):
            data[item] = work(data[item])

    in_parallel(workers, transform)
    return data


def reduction(workers):
    """Each thread adds its result to a total as it ends, as in montecarlo."""
    total = Total()

    def sample(index):
        found = sum(work(index * STEPS + step) for step in range(STEPS))
        with total.lock:
            total.value += found

    in_parallel(workers, sample)
    return total.value


def stencil(workers):
    """Each step reads a neighbour's cell of the last, with a barrier between steps, as in sor."""
    grids, barrier = [list(range(workers)), [0] * workers], threading.Barrier(workers)

    def relax(index):
        for step in range(STEPS):
            source, target = grids[step % 2], grids[1 - step % 2]
            target[index] = work(source[index] + source[(index + 1) % workers])
            barrier.wait()

    in_parallel(workers, relax)
    return grids


def jobs(workers):
    """A pool's jobs each fill one key of a dictionary."""
    results = {}

    def fill(key):
        results[key] = work(key)

    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(fill, range(workers * STEPS)))
    return sorted(results.items())


def counted(workers):
    """Each thread counts itself in, under a lock, before it works."""
    started, results = Total(), [0] * workers

    def count(index):
        with started.lock:
            started.value += 1
        results[index] = sum(work(index * STEPS + step) for step in range(STEPS))

    in_parallel(workers, count)
    return results


def counted_unlocked(workers):
    """The same with no lock of its own. MAMA keeps the others out until the thread ends, as in xalan."""
    started, results = Total(), [0] * workers

    def count(index):
        started.value += 1
        results[index] = sum(work(index * STEPS + step) for step in range(STEPS))

    in_parallel(workers, count)
    return results


def counted_released(workers):
    """The same with the release that MAMA suggests."""
    started, results = Total(), [0] * workers

    def count(index):
        started.value += 1  # atomicity: release started.value
        results[index] = sum(work(index * STEPS + step) for step in range(STEPS))

    in_parallel(workers, count)
    return results


KERNELS = (blocks, reduction, stencil, jobs, counted, counted_unlocked, counted_released)
