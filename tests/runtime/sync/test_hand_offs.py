"""Synchronization that reaches a program from outside its instrumented code."""

import queue
import sys
import sysconfig
import textwrap
import threading
import types

import pytest

from programs import observe, run_pytest, write

pytestmark = pytest.mark.timeout(60)

LIBRARY = (
    """
import functools, queue, threading

lock, idle, counts, done = threading.Lock(), [], {}, []

def locked(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        with lock:
            return function(*arguments)
    return wrapper

def count(name):
    with lock:
        counts[name] = counts.get(name, 0) + 1

def total(name):
    with lock:
        return counts.get(name)

def exchange(item):
    with lock:
        idle.append(item)
        return idle[0]

@locked
def finish():
    done.append(True)

@locked
def is_finished():
    return bool(done)

class Pool:
    """
    + '"""Only its first worker ever gets a job."""'
    + """

    def __init__(self, size):
        self.jobs, self.parked, self.ready = queue.Queue(), threading.Event(), threading.Semaphore(0)
        self.threads = [threading.Thread(target=self.work, args=(n > 0,)) for n in range(size)]
        for thread in self.threads:
            thread.start()
            self.ready.acquire()

    def work(self, is_spare):
        try:
            self.jobs.get_nowait()
        except queue.Empty:
            self.ready.release()
        while not is_spare and (job := self.jobs.get()):
            job[0]()

    def close(self):
        self.jobs.put(None)
        for thread in self.threads:
            thread.join()
"""
)

PRELUDE = """
import asyncio, queue, threading, time
import library
from atomicity.core import real

class Tally:
    def __init__(self):
        self.count = 0

    def add(self):
        self.count += 1

def one_after_the_other(*functions):
    # The real lock forces the order without the runtime's knowing.
    turns = [real.allocate_lock() for _ in range(len(functions) + 1)]
    takes, gives = [turn.acquire for turn in turns], [turn.release for turn in turns]
    for take in takes[1:]:
        take()

    def run(take, function, give):
        take()
        function()
        give()

    threads = [threading.Thread(target=run, args=parts) for parts in zip(takes, functions, gives[1:])]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""


@pytest.fixture
def rules_of(runtime, tmp_path, monkeypatch):
    library = types.ModuleType("library")
    exec(compile(LIBRARY, f"{sysconfig.get_path('purelib')}/library.py", "exec"), vars(library))
    monkeypatch.setitem(sys.modules, "library", library)

    def run(source, mode="detect"):
        write(tmp_path, {"program.py": PRELUDE + textwrap.dedent(source)})
        return observe(tmp_path / "program.py", mode=mode).rules

    return run


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("library.count('a'); tally.add(); library.count('a')", None, ["lost-update"]),
        ("library.total('a'); tally.add(); library.count('a')", None, ["lost-update"]),
        ("library.exchange(1); tally.add(); library.exchange(1)", None, ["lost-update"]),
        ("library.exchange(tally); tally.add(); library.exchange(tally)", None, []),
        ("library.exchange(1); tally.add(); library.exchange((1, [tally.add]))", None, []),
        ("tally.add(); library.finish()", "library.is_finished() and tally.add()", []),
    ],
)
def test_a_librarys_lock_orders_only_a_hand_off(rules_of, first, second, expected):
    source = f"""
        def main():
            tally = Tally()
            def first(): {first}
            def second(): {second or first}
            one_after_the_other(first, second)
    """
    assert rules_of(source) == expected


@pytest.mark.parametrize("mode", ["detect", "mama", "colorama", "janus"])
@pytest.mark.parametrize(("workers", "expected"), [(1, []), (2, ["lost-update"])])
def test_jobs_of_one_reused_worker_race_only_if_the_pool_has_another(rules_of, workers, expected, mode):
    source = f"""
        def main():
            tally, pool = Tally(), library.Pool({workers})
            pool.jobs.put((tally.add,))
            pool.jobs.put((tally.add,))
            pool.close()
            tally.add()
            assert tally.count == 3
    """
    assert rules_of(source, mode) == expected


SERVER = """
    from concurrent.futures import ThreadPoolExecutor

    def main():
        tally, loop, pool, guard = Tally(), asyncio.new_event_loop(), ThreadPoolExecutor(2), asyncio.Lock()
        server = threading.Thread(target=loop.run_forever)
        server.start()

        async def nothing():
            pass

        async def plain():
            await loop.run_in_executor(pool, tally.add)

        async def locked():
            async with guard:
                await plain()

        def request():
            for handler in (nothing, HANDLER):
                asyncio.run_coroutine_threadsafe(handler(), loop).result()

        CLIENTS
        loop.call_soon_threadsafe(loop.stop)
        server.join()
        loop.close()
        pool.shutdown()
        tally.add()
"""


@pytest.mark.parametrize(
    ("handler", "clients", "expected"),
    [
        ("plain", "one_after_the_other(request, request)", ["lost-update"]),
        ("plain", "request(); request()", []),
        ("locked", "one_after_the_other(request, request)", []),
    ],
)
def test_a_loop_does_not_order_the_jobs_of_separate_requests(rules_of, handler, clients, expected):
    assert rules_of(SERVER.replace("HANDLER", handler).replace("CLIENTS", clients)) == expected


# What another implementation, or Windows's, has in common with the selector loop is only the interface.
LOOPS = {
    "proactor": """
        from asyncio.proactor_events import BaseProactorEventLoop

        class Proactor:
            def set_loop(self, loop): pass
            def close(self): pass
            def select(self, timeout):
                real.sleep(0.001)
                return []

        class Loop(BaseProactorEventLoop):
            def __init__(self): super().__init__(Proactor())
            def _loop_self_reading(self, future=None): pass
    """,
    "foreign": """
        class Loop(asyncio.AbstractEventLoop):
            ready = []
            hand, count, take = map(staticmethod, (ready.append, ready.__len__, ready.pop))
            def call_soon_threadsafe(self, callback): self.hand(callback)
            def stop(self): pass
            def close(self): pass
            def run_forever(self):
                while not self.count():
                    real.sleep(0.001)
                self.take()()
    """,
}


@pytest.mark.parametrize("kind", LOOPS)
def test_a_thread_safe_call_happens_before_its_callback_on_any_loop(rules_of, kind):
    program = """
        def main():
            tally, loop = Tally(), Loop()
            def finish():
                tally.add()
                loop.stop()
            thread = threading.Thread(target=lambda: (tally.add(), loop.call_soon_threadsafe(finish)))
            thread.start()
            loop.run_forever()
            thread.join()
            loop.close()
    """
    assert rules_of(textwrap.dedent(LOOPS[kind]) + textwrap.dedent(program)) == []


@pytest.mark.skipif(not hasattr(queue, "ShutDown"), reason="new in 3.13")
@pytest.mark.parametrize("use", ["fifo.get()", "fifo.put(1)", "fifo.join()"])
def test_a_queues_shutdown_happens_before_what_meets_it(rules_of, use):
    source = f"""
        def main():
            tally, fifo = Tally(), queue.Queue()
            def meet():
                try:
                    {use}
                except queue.ShutDown:
                    pass
                tally.add()
            one_after_the_other(lambda: (tally.add(), fifo.shutdown()), meet)
    """
    assert rules_of(source) == []


@pytest.mark.skipif(not hasattr(threading, "serialize_iterator"), reason="new in 3.15")
@pytest.mark.parametrize(
    "pair",
    [
        "[threading.serialize_iterator(numbers())] * 2",
        "[threading.synchronized_iterator(numbers)()] * 2",
        "threading.concurrent_tee(numbers())",
    ],
)
def test_a_serialized_iterator_guards_its_generator(rules_of, pair):
    source = f"""
        def main():
            tally = Tally()
            def numbers():
                while True:
                    yield tally.add()
            one, other = {pair}
            one_after_the_other(lambda: next(one), lambda: (next(other), next(other)))
    """
    assert rules_of(source) == []


@pytest.mark.parametrize("make", ["_thread.allocate_lock()", "_thread.RLock()"])
def test_the_locks_of_the_low_level_module_are_seen(rules_of, make):
    source = f"""
        import _thread

        def main():
            tally, lock = Tally(), {make}
            assert isinstance(lock, (_thread.LockType, _thread.RLock))
            take, give = lock.acquire, lock.release
            add = lambda: (take(), tally.add(), give())
            one_after_the_other(add, add)
    """
    assert rules_of(source) == []


OLDER = """
    import threading

    class Registry:
        lock = threading.RLock()

    class Store:
        def __init__(self):
            self.lock = threading.Lock()

    lock, store = threading.Lock(), Store()

    def call(function):
        with LOCK:
            function()
"""


@pytest.mark.parametrize("lock", ["lock", "Registry.lock", "store.lock"])
def test_a_lock_that_is_older_than_the_plugin_is_part_of_the_lock_order(tmp_path, lock):
    test = """
        import threading, time, older
        from concurrent.futures import ThreadPoolExecutor

        guard = threading.Lock()

        def inner():
            with guard:
                pass

        def outer():
            time.sleep(0.2)
            with guard:
                older.call(int)

        def test_it():
            with ThreadPoolExecutor(2) as pool:
                pool.submit(older.call, inner)
                pool.submit(outer)
    """
    write(tmp_path, {"site-packages/older.py": OLDER.replace("LOCK", lock), "test_it.py": test})
    finished = run_pytest(tmp_path, "--atomicity=detect", plugins=["older"], PYTHONPATH="site-packages")
    assert finished.rules == ["lock-order"], finished.output


def test_an_idle_thread_of_an_earlier_test_is_no_second_task(tmp_path):
    test = """
        import threading, time

        def poll():
            while True:
                time.sleep(0.001)

        def test_first():
            threading.Thread(target=threading.Event().wait, args=(60,), daemon=True).start()
            threading.Thread(target=poll, daemon=True).start()

        def test_second():
            time.sleep(0.02)
    """
    write(tmp_path, {"test_it.py": test})
    assert run_pytest(tmp_path, "--atomicity=detect").report["stats"]["threaded_tests"] == 1
