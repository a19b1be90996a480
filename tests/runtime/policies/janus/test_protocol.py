"""Figure 7 and effects: what a task may see, what it may do twice, and what is left afterwards."""

import gc
import sys
import threading
import traceback
import weakref
from functools import partial

import pytest

from atomicity import janus
from atomicity.policies.janus.attempt import local
from atomicity.policies.janus.speculation import attributes
from atomicity.probes import entry
from schedules import until

COUNTER = """
    import io, math, re, hashlib, threading, time, zlib
    from atomicity import janus

    class State:
        a = b = 0
    state = State()
    state.a = state.b = 0

    def bump():
        seen = state.a
        state.a = seen + 1
        return seen
"""


def test_a_retried_task_gives_the_result_of_its_last_attempt(bench):
    program = bench.program(COUNTER)
    ran = bench.run([program.bump] * 4)
    assert (ran.outcome.results, program.state.a) == ([0, 1, 2, 3], 4)
    assert ran.outcome.aborts == sum(ran.attempts) - 4 >= 3
    assert "{read; = 1} against {read; = 1}" in ran.notes("transaction-conflict")["State.a"].message


@pytest.mark.parametrize(
    "effect",
    [
        "print(seen, file=stream)",
        "stream.write(f'{seen}\\n')",
        "foreign(seen)",
        "list(map(foreign, [seen]))",
        "sorted([seen], key=foreign)",
        "Foreign(seen)",
        "loud + seen",
        "loud[seen]",
        "seen in loud",
        "setattr(loud, 'field', seen)",
        "loud.field = seen",
        "loud.field = seen; [*loud]; bool(loud); {loud}; f'{loud}'; loud.anything",
        "janus.run([lambda: foreign(seen)])",
    ],
)
def test_an_effect_happens_once_and_only_for_the_attempt_that_commits(bench, effect):
    seen, others = [], []

    class Loud:
        def note(self, *arguments):
            seen.append(int(arguments[-1]))

        def other(self, *arguments):
            others.append(local.attempt)
            return 0

        __add__ = __getitem__ = __contains__ = __setattr__ = note
        __hash__ = __getattr__ = other

        def __iter__(self):
            return iter([self.other()])

        def __bool__(self):
            return bool(self.other())

        def __format__(self, spec):
            return str(self.other())

        def write(self, text):
            if text.strip():
                self.note(text)

    class Foreign:
        def __init__(self, value):
            seen.append(value)

    program = bench.program(
        COUNTER + f"\n    def task():\n        seen = bump()\n        meet()\n        {effect}\n"
    )
    vars(program).update(
        stream=Loud(), loud=Loud(), foreign=lambda value: seen.append(value), Foreign=Foreign
    )
    program.meet = bench.meeting(3)
    ran = bench.run([program.task] * 3)
    assert seen == [0, 1, 2] and ran.outcome.aborts >= 2
    assert not any(others)
    assert ran.stats["irrevocable"] >= 3 and ran.notes("irrevocable-effect")


def test_an_irrevocable_task_goes_on_from_its_effect_and_the_note_names_it(bench, capsys):
    program = bench.program(COUNTER + "\n    def task():\n        state.a += 1\n        print('done')\n")
    ran = bench.run([program.task] * 3)
    assert (ran.attempts, program.state.a, capsys.readouterr().out) == ([1, 1, 1], 3, "done\n" * 3)
    finding = ran.notes("irrevocable-effect")["print()"]
    assert (finding.severity, finding.line) == ("note", len(COUNTER.splitlines()) + 4)


def test_harmless_calls_keep_a_task_speculative(bench):
    work = """
    def task():
        digest = hashlib.sha256(b"a")
        digest.update(zlib.compress(b"b" * 100))
        time.sleep(0.001)
        text = io.StringIO()
        text.write(re.sub("a+", "b", "caa"))
        state.a += math.isqrt(16)
        return digest.hexdigest()[:4] + text.getvalue()
    """
    program = bench.program(COUNTER + work)
    ran = bench.run([program.task] * 3)
    assert (ran.stats["irrevocable"], ran.outcome.aborts, program.state.a) == (0, 0, 12)
    assert ran.outcome.results == [program.task()] * 3


def test_a_pure_function_sees_what_the_task_has_written_and_is_retried_for_what_it_read(bench):
    source = """
    items = [1]
    def append_then_total():
        items.append(2)
        return total(items)
    def just_total():
        return total(items)
    """
    program = bench.program(source)
    program.total = janus.pure(lambda items: sum(items))
    ran = bench.run([program.append_then_total, program.just_total, program.append_then_total])
    assert ran.outcome.results == [3, 3, 5]


def test_no_task_sees_a_torn_state(bench):
    source = """
    def move():
        state.a += 1
        state.b -= 1
        moved.set()
    def look():
        first = state.a
        wait()
        note(first + state.b)
    """
    program, sums, looked = bench.program(COUNTER + source), [], threading.Event()
    program.moved, program.note = threading.Event(), janus.pure(lambda total: sums.append(total))
    program.wait = janus.pure(lambda: (looked.set(), program.moved.wait(20)))
    after_look = janus.pure(lambda: looked.wait(20))
    first = bench.program("def task(wait, then): wait(); then()").task
    ran = bench.enforced(lambda: janus.run([partial(first, after_look, program.move), program.look]))
    assert (sums, ran.outcome.aborts) == ([0], 1)


def test_an_exception_from_a_stale_read_is_retried(bench):
    program = bench.program(COUNTER + "\n    def divide():\n        return 6 // state.a\n")
    ran = bench.run([program.bump, program.divide])
    assert (ran.outcome.results, ran.attempts) == ([0, 6], [1, 2])


def test_a_loop_that_only_a_stale_read_keeps_going_ends(bench):
    program = bench.program(COUNTER + "\n    def spin():\n        while not state.a:\n            pass\n")
    first = bench.program("def task(wait, then): wait(); then()").task
    spinning = janus.pure(lambda: until(lambda: _has_read(local.transaction.engine)))
    ran = bench.enforced(lambda: janus.run([partial(first, spinning, program.bump), program.spin]))
    assert ran.outcome.aborts == 1


def _has_read(engine):
    return any(attempt.ticks > 100 for attempt in tuple(engine.attempts))


def test_a_real_exception_surfaces_as_in_a_loop(bench):
    program = bench.program(COUNTER + "\n    def fail():\n        bump()\n        raise KeyError('real')\n")
    with pytest.raises(KeyError, match="real") as caught:
        bench.run([program.bump, program.fail, program.bump, program.bump])
    assert program.state.a == 2
    assert traceback.extract_tb(caught.tb)[-1].line == "raise KeyError('real')"
    assert caught.value.__context__ is None


def test_a_fault_in_speculation_does_not_reach_the_program(bench, monkeypatch):
    monkeypatch.setattr(attributes, "put_generically", lambda: None)
    program = bench.program(COUNTER)
    assert bench.run([program.bump] * 2).outcome.results == [0, 1]


def test_handlers_cannot_act_for_an_aborted_attempt(bench):
    source = """
    def steps():
        try:
            yield
        finally:
            log.append("closed")
    def task():
        suspended = steps()
        next(suspended)
        try:
            bump()
            meet()
            effect()
        except BaseException:
            log.append("caught")
            effect()
        finally:
            log.append("finally")
    log = []
    """
    program, effects = bench.program(COUNTER + source), []
    program.effect, program.meet = lambda: effects.append(1), bench.meeting(3)
    ran = bench.run([program.task] * 3)
    assert ran.outcome.aborts >= 2
    assert (program.log, len(effects)) == (["finally", "closed"] * 3, 3)


def test_no_finalizer_runs_for_an_aborted_attempt(bench):
    source = """
    class Resource:
        def __del__(self):
            closed.append(1)
    closed = []
    def task():
        bump()
        meet()
        Resource()
    """
    program = bench.program(COUNTER + source)
    program.meet = bench.meeting(3)
    assert bench.run([program.task] * 3).outcome.aborts >= 2
    assert program.closed == [1] * 3


def test_floats_are_added_in_the_order_of_the_tasks(bench):
    program = bench.program(COUNTER + "\n    def add(amount):\n        state.a += amount\n")
    amounts = [1e16, 1.0, -1e16, 1.0]
    bench.run([partial(program.add, amount) for amount in amounts])
    assert program.state.a == ((1e16 + 1.0) - 1e16) + 1.0


def test_only_what_is_touched_is_privatized_and_logs_are_reclaimed(bench):
    source = """
    class Payload:
        pass
    table = dict.fromkeys(range(100_000), 0)
    def task(number):
        table[number % 7] = Payload()
        look()
    """
    program, sizes, histories = bench.program(source), [], []

    @janus.pure
    def look():
        sizes.append(max(len(view.rows) for view in local.transaction.attempt.views.values()))
        histories.append(len(local.transaction.engine.history))

    program.look = look
    bench.enforced(lambda: janus.run([partial(program.task, number) for number in range(300)], threads=3))
    assert max(sizes) < 10 and max(histories) <= 3
    gone = weakref.ref(program.table[0])
    program.table.clear()
    gc.collect()
    assert gone() is None


@pytest.mark.parametrize("ordered", [True, False])
def test_64_threads_with_a_tiny_switch_interval(bench, ordered):
    source = """
    log = []
    def task(number):
        state.b += number
        log.append(number)
        return bump() if number % 8 == 0 else None
    """
    program, interval = bench.program(COUNTER + source), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        tasks = [partial(program.task, number) for number in range(128)]
        bench.enforced(lambda: janus.run(tasks, ordered, threads=64))
    finally:
        sys.setswitchinterval(interval)
    assert (program.state.a, program.state.b) == (16, sum(range(128)))
    assert (program.log if ordered else sorted(program.log)) == list(range(128))


def test_deep_recursion_works_as_it_does_plainly(bench):
    program = bench.program("def depth(n): return n and 1 + depth(n - 1)")
    assert bench.run([partial(program.depth, 900)]).outcome.results == [900]
    with pytest.raises(RecursionError):
        bench.run([partial(program.depth, 10**6)])


def test_tasks_that_wait_for_each_other_do_not_hang(bench):
    barrier = threading.Barrier(2)
    ran = bench.enforced(lambda: janus.run([barrier.wait] * 2))
    assert sorted(ran.outcome.results) == [0, 1]
    assert ran.stats["atomicity_broken_in"]


BITS = """
    class Bits:
        def __init__(self):
            self.word = 0
        def set(self, index):
            self.word = self.word | 1 << index
        def get(self, index):
            return bool(self.word >> index & 1)
    bits = Bits()
    def task(index):
        bits.set(index)
        return bits.get(index), bits.get(0)
"""


def test_a_described_type_conflicts_by_its_meaning(bench):
    stored, described = bench.program(BITS), bench.program(BITS)
    janus.describe(
        described.Bits,
        lambda bits: {index: True for index in range(64) if bits.get(index)},
        set=lambda relation, index: relation.insert(index, True),
        get=lambda relation, index: index in relation,
    )
    for program, attempts in ((stored, 2), (described, 1)):
        ran = bench.run([partial(program.task, index) for index in (1, 2, 0, 3)])
        assert ran.outcome.results == [(True, False), (True, False), (True, True), (True, True)]
        assert (program.bits.word, ran.attempts[1], ran.attempts[3] > 1) == (15, attempts, True)


def test_a_model_can_stand_for_a_class_that_is_not_instrumented(bench):
    class Tally:
        def __init__(self):
            self.counts, self.calls = {}, 0

        def count(self, key):
            self.calls += 1
            self.counts[key] = self.counts.get(key, 0) + 1

        def above(self, least):
            return sorted(key for key, count in self.counts.items() if count > least)

    janus.describe(
        Tally,
        lambda tally: tally.counts,
        count=lambda relation, key: relation.add(key, 1),
        above=lambda relation, least: sorted(relation.select(lambda key, count: count > least)),
    )
    tally = Tally()
    ran = bench.run([partial(tally.count, "a"), partial(tally.count, "a"), partial(tally.above, 1)])
    assert (ran.outcome.results[2], ran.attempts[:2], ran.stats["irrevocable"]) == (["a"], [1, 1], 0)
    assert (tally.counts, tally.calls) == ({"a": 2}, 2)


def test_a_relaxation_covers_only_its_key(bench):
    program = bench.program("seen = {'a': 0, 'b': 0}\ndef bump(key): seen[key] = seen[key] + 1")
    janus.relax(program.seen, "a", raw=True, waw=True)
    for key in "ab":
        bench.run([partial(program.bump, key)] * 3)
    assert program.seen == {"a": 1, "b": 3}


def test_without_enforcement_tasks_run_one_by_one_with_a_warning():
    with pytest.warns(RuntimeWarning, match="JANUS is not enforced"):
        assert janus.run_out_of_order([lambda: 1, lambda: 2]) == janus.Outcome([1, 2], commits=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: janus.run([print], threads=0), "at least one thread"),
        (lambda: janus.run([print], detection="fast"), "'sequence' or 'write-set'"),
        (lambda: janus.run(print), "not one task"),
        (lambda: janus.run([print, 3]), "task 1 is a int"),
        (lambda: janus.pure(3), "takes a function"),
        (lambda: janus.relax(3), "holds a variable"),
        (lambda: janus.describe(list, dict, push=print), "no method 'push'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        call()


def test_a_lock_is_not_taken_for_an_attempt_that_may_still_abort(bench, monkeypatch):
    source = "    lock = threading.Lock()\n    def task():\n        bump(); meet()\n        with lock: pass\n"
    program, speculating, enter = bench.program(COUNTER + source), [], entry.enter
    program.meet = bench.meeting(2)
    monkeypatch.setattr(entry, "enter", lambda *given: speculating.append(local.attempt) or enter(*given))
    assert bench.run([program.task] * 2).outcome.aborts >= 1
    assert not any(speculating) and not program.lock.locked()
