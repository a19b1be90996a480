"""The fast path may lose a finding. It must not make one, nor stay open once its grounds are gone."""

import textwrap

import pytest

from programs import observe, write

pytestmark = pytest.mark.timeout(60)

PRELUDE = """
import threading
from schedules import Gate, apart

class Shard:
    def __init__(self):
        self.lock, self.data, self.count = threading.Lock(), {}, 0

    def take(self, key):
        with self.lock:
            if key in self.data:
                del self.data[key]

    def put(self, key):
        with self.lock:
            self.data[key] = self.count = self.count + 1

def alternate(first, second, rounds):
    gates = [Gate() for _ in range(2 * rounds + 1)]

    def play(function, start):
        for number, mine, theirs in zip(range(rounds), gates[start::2], gates[start + 1 :: 2]):
            mine.wait()
            function(number)
            theirs.open()

    threads = [threading.Thread(target=play, args=parts) for parts in ((first, 0), (second, 1))]
    for thread in threads:
        thread.start()
    gates[0].open()
    for thread in threads:
        thread.join()
"""


@pytest.fixture
def run(runtime, tmp_path):
    def run(source):
        write(tmp_path, {"program.py": PRELUDE + textwrap.dedent(source)})
        return observe(tmp_path / "program.py")

    return run


def test_a_check_that_was_sampled_out_does_not_split_its_section(run):
    outcome = run("""
        def main():
            shards = [Shard() for _ in range(200)]
            def take(_):
                for shard in shards:
                    shard.take(1)
            alternate(take, lambda _: shards[3].put(1) or shards[3].take(1) or shards[3].put(1), 2)
    """)
    assert outcome.rules == []


def test_a_check_on_one_object_is_not_taken_for_the_sampled_check_on_another(run):
    outcome = run("""
        def trim(shard):
            with shard.lock:
                if len(shard.data) > 0:
                    shard.data.popitem()

        def main():
            shards = [Shard() for _ in range(100)]
            shards[-1].data.update(a=1, b=2)
            apart(*[lambda: [trim(shard) for shard in shards] and None] * 2)
    """)
    assert outcome.rules == []


def test_locked_objects_at_a_hot_site_are_sampled(run):
    outcome = run("""
        def main():
            shards = [Shard() for _ in range(1000)]
            apart(*[lambda: [shard.put(0) for shard in shards] and None] * 2)
    """)
    assert outcome.rules == [] and outcome.run.races.recorded < 4000  # of at least 6,000


def test_a_hot_site_is_sampled_across_synchronization(run):
    outcome = run("""
        def main():
            shard, tick = Shard(), threading.Event()
            def work():
                for _ in range(2000):
                    shard.count += 1
                    tick.set()
            apart(work, work)
    """)
    assert outcome.rules == ["lost-update"] and outcome.run.races.recorded < 2000


def test_many_short_tasks_share_one_budget(run):
    outcome = run("""
        def main():
            shard, fixed, tick = Shard(), Shard(), threading.Event()
            def work():
                for _ in range(20):
                    shard.put(fixed.count)
                    tick.set()
            apart(*[work] * 100)
    """)
    assert outcome.rules == [] and outcome.run.races.recorded < 2500


def test_a_variable_that_was_only_read_is_watched_again_once_written(run):
    outcome = run("""
        def main():
            shard, tick = Shard(), threading.Event()
            def bump(is_due):
                count = shard.count
                if is_due:
                    shard.count = count + 1
            def work():
                for is_due in (*[False] * 100, True, True):
                    bump(is_due)
                    tick.set()
            apart(work, work)
    """)
    assert outcome.rules == ["lost-update"]


def test_a_second_check_is_never_sampled_out_from_under_the_first(run):
    outcome = run("""
        def main():
            shards = [Shard() for _ in range(1500)]
            for shard in shards:
                shard.data = None
            def work():
                for shard in shards:
                    if shard.data is None:
                        with shard.lock:
                            if shard.data is None:
                                shard.data = threading.Event()
            apart(work, work)
    """)
    assert outcome.rules == []


def test_two_tasks_that_read_each_others_writes_stop_making_epochs(run):
    outcome = run("""
        from atomicity.core.tasks import current

        def main():
            shard, epochs = Shard(), {}
            def step(number):
                shard.put(0), shard.take(0)
                if number in (150, 199):
                    epochs.setdefault(current(), []).append(current().epoch)
            alternate(step, step, 200)
            return [late - early for early, late in epochs.values()]
    """)
    assert max(outcome.result) < 20


def test_a_hand_off_on_the_fast_path_still_orders(run):
    outcome = run("""
        def main():
            shard, late = Shard(), Shard()
            def send(number):
                if number == 199:
                    late.count += 1
                with shard.lock:
                    shard.data[number] = number
            def receive(number):
                with shard.lock:
                    got = shard.data.pop(number)
                if got == 199:
                    late.count += 1
            alternate(send, receive, 200)
    """)
    assert outcome.rules == []


def test_a_table_that_was_only_read_is_watched_again_once_written(run):
    outcome = run("""
        def main():
            table, size = dict.fromkeys(range(8), 0), 8
            def bump(index):
                value = table[index % size]
                if index >= 1000:
                    table[index % size] = value + 1
            def work():
                for index in (*[0] * 400, 1000, 1001):
                    bump(index)
            apart(work, work)
    """)
    assert outcome.rules == ["lost-update"]


def test_a_dead_objects_entry_does_not_cover_the_next_at_its_address(run):
    outcome = run("""
        from atomicity.core.shadow_memory import shadows

        class Plain:
            pass

        def store(target):
            target.value = 1

        def work():
            for _ in range(100):  # from Python 3.13, the first instances of a class are larger
                Plain().value = 0
            first = Plain()
            address = id(first)
            for _ in range(100):
                store(first)
            del first
            later = [Plain() for _ in range(1000)]
            [second] = [each for each in later if id(each) == address]
            store(second)
            return len(shadows[address].fields["value"].history.writes)

        def main():
            return apart(work, lambda: None)[0]
    """)
    assert outcome.result == 1


def test_a_hot_section_survives_being_left_in_other_ways(run):
    outcome = run("""
        def main():
            lock = threading.Lock()
            def held():
                with lock as answer:
                    yield answer
            def work():
                for _ in range(100):
                    assert list(held()) == [True]
                    with lock:
                        lock.release()
                        lock.acquire()
                generator = held()
                next(generator)
                return generator
            generator, _ = apart(work, lambda: None)
            assert lock.locked()
            generator.close()
            return lock.locked()
    """)
    assert outcome.result is False
