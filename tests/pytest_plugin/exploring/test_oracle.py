"""Exploring: tests that assert nothing, switches in tight places, and what `verified` takes."""

import pytest

from programs import write
from pytest_plugin.exploring.support import run_pytest

CODE = """
    import threading, time, types

    vendor = types.ModuleType("vendor")
    exec("def select(name):\\n    global chosen\\n    chosen = name", vars(vendor))

    def pick(name):
        vendor.select(name)
        return vendor.chosen

    class Key:
        holder = None

        def take(self):
            is_free = self.holder is None
            self.holder = "someone"
            return is_free

    class Numbers:
        def __init__(self):
            self.lock, self.last = threading.Lock(), 0

        def draw(self):
            with self.lock:
                self.last += 1
                return self.last

        def draw_slowly(self):
            time.sleep(1)
            return self.draw()

    class Chores:
        def __init__(self):
            self.lock = threading.Lock()
            self.pending = {"sweep"}

        def do(self):
            with self.lock:
                there_were_some = bool(self.pending)
            with self.lock:
                if self.pending:
                    self.pending.pop()
            return there_were_some

        def claim(self):
            with self.lock:
                is_mine = bool(self.pending)
            with self.lock:
                self.pending.clear()
            return is_mine

    class Member:
        def __init__(self, club):
            club.append(self)
            self.name = "new"

    def names(club):
        return [member.name for member in tuple(club)]

    def total(prices, amounts):
        return sum(price * amount for price, amount in zip(prices.values(), amounts))

    class Pump:
        def __init__(self):
            self.lock = threading.Lock()
            self.litres, self.worker = 0, None

        def start(self):
            self.worker = threading.Thread(target=self.run)
            self.worker.start()

        def run(self):
            with self.lock:
                self.litres = 0

        def fill(self):
            litres = self.litres
            if self.worker is not None:
                self.worker.join()
            self.litres = litres + 1
"""
TESTS = """
    from concurrent.futures import ThreadPoolExecutor
    import things

    def together(*jobs):
        with ThreadPoolExecutor(2) as pool:
            futures = [pool.submit(job) for job in jobs]
        return [future.result() for future in futures]

    def test_asserts_nothing():
        key = things.Key()
        together(key.take, key.take)

    def test_atomic_calls():
        numbers = things.Numbers()
        together(numbers.draw, numbers.draw_slowly, numbers.draw, numbers.draw)

    def test_jobs_of_several_calls():
        numbers = things.Numbers()
        twice = lambda: (numbers.draw(), numbers.draw())
        together(twice, twice)

    def test_the_test_takes_part():
        numbers = things.Numbers()
        with ThreadPoolExecutor(2) as pool:
            pool.submit(numbers.draw), pool.submit(numbers.draw)
            numbers.draw()

    def test_looks_again_and_backs_off():
        chores = things.Chores()
        together(chores.do, chores.do)

    def test_does_not_look_again():
        chores = things.Chores()
        together(chores.claim, chores.claim)

    def test_initializer():
        club = []
        together(lambda: things.Member(club), lambda: things.names(club))

    def test_zip():
        prices = {"tea": 1, "rice": 2}
        together(lambda: things.total(prices, [1, 1]), lambda: prices.update(salt=1))

    def test_unseen_write():
        assert together(lambda: things.pick("a"), lambda: things.pick("b")) == ["a", "b"]

    def test_lock_across_a_join():
        pump = things.Pump()
        together(pump.fill, pump.fill)
        assert pump.litres == 2
"""


@pytest.fixture(scope="module")
def explored(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("oracle"), {"things.py": CODE, "test_it.py": TESTS})
    finished = run_pytest(folder, "--atomicity-explore=12")
    witnessed = {
        each["tests"][0].rpartition("::test_")[2]: each for each in finished.findings if each["replay"]
    }
    return folder, finished, witnessed


def test_only_the_tests_with_a_bug_fail(explored):
    _, finished, witnessed = explored
    assert sorted(witnessed) == [
        "asserts_nothing",
        "does_not_look_again",
        "initializer",
        "lock_across_a_join",
        "unseen_write",
        "zip",
    ]
    assert "6 failed, 4 passed" in finished.output


def test_a_test_that_asserts_nothing_yields_a_witness_that_replays(explored):
    folder, _, witnessed = explored
    finding = witnessed["asserts_nothing"]
    assert "interleaved: job 1 returns True; job 2 returns True" in finding["notes"]
    assert "failed as recorded" in run_pytest(folder, f"--atomicity-replay={finding['replay']}").output


def test_a_write_without_probes_is_blamed_on_its_own_variable(explored):
    assert explored[2]["unseen_write"]["variable"] == "vendor.chosen"


def test_a_lock_across_a_join_that_the_test_never_reached_is_not_verified(explored):
    finding = explored[2]["lock_across_a_join"]
    assert not finding["fix"]["verified"] and not finding["fix"]["edits"]
    assert any("may deadlock on another path" in note for note in finding["notes"])
