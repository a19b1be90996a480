"""Who waits for how long: managed code, places that have stalled, and event loops."""

import asyncio
import textwrap
import threading
from pathlib import Path

import pytest

from atomicity import DeadlockError
from atomicity.modes import ModeRun
from atomicity.policies.colorama import palette
from atomicity.sync.stalls import is_on_event_loop
from atomicity_analyzer.hints import hints_for
from atomicity_model.mama import Break
from programs import load, observe

pytestmark = pytest.mark.usefixtures("runtime")
BREAKS = ("liveness-deadlock", "upgrade-deadlock", "color-deadlock", "color-held-in-loop")
HEADER = """
import asyncio, queue, threading, time
from atomicity.core import real
from schedules import Gate, together, until

class Account:
    def __init__(self):
        self.balance = self.tries = 0

    def deposit(self, pause):
        balance = self.balance
        pause()
        self.balance = balance + 1
"""


@pytest.fixture
def program(tmp_path):
    def written(source):
        (tmp_path / "bank.py").write_text(HEADER + textwrap.dedent(source))
        return tmp_path / "bank.py"

    yield written
    palette.colorings.clear()


def breaks(outcome):
    return [(finding.severity, finding.variable) for finding in outcome.findings if finding.rule in BREAKS]


SLOW = """
    def main():
        account, read, audit, lock = Account(), Gate(), queue.Queue(), threading.Lock()
        locked, ended = Gate(), threading.Thread()
        ended.start(), ended.join()

        def compute():
            began = real.monotonic()
            while real.monotonic() < began + 0.2:
                pass

        def pause():
            locked.wait()
            read.open()
            {}

        def keep_busy():
            with lock:
                locked.open()
                read.wait()
                time.sleep(0.2)

        def follow():
            read.wait()
            account.deposit(tuple)

        errors = together(lambda: account.deposit(pause), follow, keep_busy)
        return account.balance, [type(error) for error in errors if error]
"""
PAUSES = {
    "put": "audit.put(1); time.sleep(0.2)",
    "get": "audit.put(1); audit.get(); time.sleep(0.2)",
    "join": "for _ in range(200): ended.join(); real.sleep(0.001)",
    "naps": "for _ in range(20): time.sleep(0.01); audit.empty()",
    "busy lock": "with lock: pass",
    "call": "real.sleep(0.2)",
    "computing": "compute()",
}


@pytest.mark.parametrize("pause", PAUSES)
@pytest.mark.parametrize("mode", ["mama", "colorama"])
def test_a_slow_holder_in_managed_code_keeps_its_locks(program, mode, pause):
    settings = {f"{mode}_patience": 0.001, "mama_on_deadlock": "raise", "managed": ["bank"]}
    outcome = observe(program(SLOW.format(PAUSES[pause])), "main", mode, **settings)
    assert (outcome.result, breaks(outcome)) == ((2, []), [])


@pytest.mark.parametrize("mode", ["mama", "colorama"])
def test_a_managed_holder_that_never_ends_hangs_nobody(program, mode):
    path = program("""
        def main():
            account, read, done = Account(), Gate(), Gate()
            together(
                lambda: account.deposit(lambda: (read.open(), done.wait())),
                lambda: (read.wait(), account.deposit(tuple), done.open()),
            )
            return account.balance
    """)
    outcome = observe(path, "main", mode, managed=["bank"], managed_timeout=0.1)
    assert (outcome.result, len(breaks(outcome))) == (1, 1)
    assert "lost-update" in outcome.rules


def test_an_update_that_is_lost_at_a_real_wait_is_reported_in_managed_code(program):
    path = program("""
        def main():
            account, read, done = Account(), Gate(), threading.Event()
            together(
                lambda: account.deposit(lambda: (read.open(), done.wait(20))),
                lambda: (read.wait(), account.deposit(tuple), done.set()),
            )
            return account.balance
    """)
    outcome = observe(path, "main", "mama", managed=["bank"])
    assert (outcome.result, breaks(outcome), outcome.rules) == (1, [], ["lost-update"])


def test_a_cycle_through_a_lock_raises_unless_that_lock_guards_the_variable(program):
    source = """
        def main():
            account, lock, used, locked = Account(), threading.Lock(), Gate(), Gate()
            def first():
                with {}:
                    account.balance = 1
                used.open(), locked.wait()
                with lock:
                    pass
            def second():
                used.wait()
                with lock:
                    locked.open()
                    account.balance = 2
            return [type(error) for error in together(first, second) if error]
    """
    settings = {"mama_on_deadlock": "raise", "mama_patience": 30}
    guarded = observe(program(source.format("lock")), "main", "mama", **settings)
    assert (guarded.result, breaks(guarded)) == ([], [("note", "Account.balance")])
    assert observe(program(source.format("memoryview(b'')")), "main", "mama", **settings).result == [
        DeadlockError
    ]


RETRYING = """
    def main():
        account, begun, go = Account(), Gate(), []
        has_gone = getattr(go, "__len__")

        def retry():
            account.balance = 1
            account.limit = 1
            begun.open()
            while not has_gone():
                account.tries += 1
                time.sleep(0.001)

        def look():
            begun.wait()
            account.balance = 2
            account.limit = 2
            getattr(go, "append")(1)

        together(retry, look)
"""


def test_a_retry_loop_is_waited_for_once_and_its_place_never_again(program):
    main, memory, waited = load(program(RETRYING)).main, {}, []
    for patience in (0.02, 0.02, 0.03):
        run = ModeRun("mama", {"mama.patience": patience})
        run.policy.share_stalls(memory)
        with run:
            main()
        waited.append([event.is_first for event in run.events if isinstance(event, Break)])
    # The second variable goes with the first. A test that sets another patience means to wait that long.
    assert waited == [[True, False], [False, False], [True, False]]


def test_a_place_that_has_stalled_is_not_waited_for_however_great_the_patience(program):
    main, memory = load(program(RETRYING)).main, {}
    for patience in (0.02, 600):
        run = ModeRun("mama", {"mama.patience": patience})
        memory["mama", patience] = memory.get(("mama", 0.02), {})
        run.policy.share_stalls(memory)
        with run:
            main()  # it fails after 20 s
    assert len(memory["mama", 600]) == 2


def test_managed_code_that_has_stalled_is_not_waited_for_so_long_again(program):
    main, memory = load(program(RETRYING.replace("account.tries += 1", "pass"))).main, {}
    for seconds in (0.1, 600):
        run = ModeRun("mama", {"mama.patience": 0.01, "managed": ["bank"], "managed-timeout": seconds})
        run.policy.share_stalls(memory)
        with run:
            main()  # it fails after 20 s
        assert [event.managed for event in run.events if isinstance(event, Break)] == [True, True]


def test_a_color_whose_loop_has_stalled_is_not_waited_for_over_its_sleeps(program):
    path = program("""
        def work(account, begun, has_gone, pause):
            tries = account.tries
            begun.open()
            while not has_gone():
                pause()
            account.tries = tries + 1

        def main(is_looping):
            account, begun, go = Account(), Gate(), []
            has_gone = getattr(go, "__len__")

            def pause():
                time.sleep(0.001) if is_looping else until(lambda: time.sleep(0.001) or has_gone())

            def other():
                begun.wait()
                account.deposit(tuple), work(account, begun, lambda: True, None)
                getattr(go, "append")(1)

            return together(lambda: work(account, begun, has_gone, pause), other)
    """)
    main, memory = load(path).main, {}
    for patience, is_looping in ((0.02, True), (600, False)):
        run = ModeRun("colorama", {"colorama.patience": patience}, lambda path: hints_for(Path(path), None))
        memory["colorama", 600] = memory.get(("colorama", 0.02))
        run.policy.share_stalls(memory)
        with run:
            assert main(is_looping) == [None, None]  # it fails after 20 s
        assert run.policy.arbiter.broken


def test_tasks_that_outlast_the_patience_change_places_between_updates(program):
    path = program("""
        def main():
            account = Account()
            def work():
                for _ in range(150):
                    account.deposit(lambda: time.sleep(0.002))
            together(work, work, work)
            return account.balance
    """)
    outcome = observe(path, "main", "mama", mama_patience=0.1)
    assert outcome.result == 450
    assert breaks(outcome)


@pytest.mark.parametrize("mode", ["mama", "colorama"])
def test_a_callback_that_we_held_up_goes_before_the_task_that_has_its_result(program, mode):
    path = program("""
        from concurrent.futures import ThreadPoolExecutor
        from atomicity.core.tasks import live

        def main():
            account, added = Account(), Gate()
            with ThreadPoolExecutor(1) as pool:
                future = pool.submit(added.wait)
                future.add_done_callback(lambda _: account.deposit(tuple))
                account.deposit(tuple)
                added.open()
                until(lambda: any(task.waiting and task.waiting.kind == "policy" for task in list(live)))
                future.result()
                return account.balance
    """)
    assert observe(path, "main", mode, **{f"{mode}_patience": 600}).result == 2


ON_A_LOOP = """
    def main():
        account, read, done = Account(), Gate(), Gate()
        async def serve():
            job = asyncio.get_running_loop().run_in_executor(
                None, account.deposit, lambda: (read.open(), {})
            )
            read.wait()
            account.deposit(tuple)
            done.open()
            await job
        asyncio.run(serve())
        return account.balance
"""


@pytest.mark.parametrize("mode", ["mama", "colorama"])
def test_an_event_loop_is_never_kept_waiting_in_unmanaged_code(program, mode):
    outcome = observe(program(ON_A_LOOP.format("done.wait()")), "main", mode, **{f"{mode}_patience": 600})
    assert (outcome.result, set(breaks(outcome))) == (1, {("note", "Account.balance")})


@pytest.mark.parametrize("mode", ["mama", "colorama"])
def test_an_event_loop_waits_for_managed_code(program, mode):
    outcome = observe(program(ON_A_LOOP.format("time.sleep(0.1)")), "main", mode, managed=["bank"])
    assert (outcome.result, breaks(outcome)) == (2, [])


def test_an_idle_event_loop_keeps_no_lock(program):
    path = program("""
        def main():
            account, written = Account(), Gate()
            async def serve():
                job = asyncio.get_running_loop().run_in_executor(
                    None, lambda: (written.wait(), account.deposit(tuple))
                )
                account.balance = 1
                written.open()
                await asyncio.wait_for(job, 20)
            asyncio.run(serve())
            return account.balance
    """)
    outcome = observe(path, "main", "mama", mama_patience=600)
    assert (outcome.result, breaks(outcome)) == (2, [("note", "Account.balance")])


@pytest.mark.parametrize("mode", ["mama", "colorama"])
def test_no_file_is_read_on_an_event_loop(program, mode):
    path, on_loop = program(ON_A_LOOP.format("real.sleep(0.01)")), []

    def hints(source):
        on_loop.append(is_on_event_loop())
        return hints_for(Path(source), None)

    other = path.with_name("other.py")
    other.write_text(
        "class Dial:\n    level = 0\nasync def turn(dial):\n    dial.level = 1\n    return dial.level\n"
    )
    with ModeRun(mode, {}, hints):
        module, stop = load(other), threading.Event()
        dial = module.Dial()
        thread = threading.Thread(target=stop.wait)
        thread.start()
        asyncio.run(module.turn(dial))
        stop.set(), thread.join()
        load(path).main()
    assert on_loop and not any(on_loop)
