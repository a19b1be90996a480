"""Where sections begin and end, and what a task holds while it is suspended or waits."""

import asyncio
import contextlib
import random
import sys

import pytest

from atomicity import colorama
from atomicity.modes import ModeRun
from atomicity.policies.colorama.policy import Colorama
from atomicity_rules.runs.syntax import point_of_frame
from atomicity_rules.settings import Settings
from atomicity_rules.source.engine import SourceChecker
from programs import load, write
from schedules import together

CELL = '\n        cell = colorama.color(Cell(), "cell")'


def test_a_section_ends_on_every_way_out(program):
    outcome = program(
        CELL
        + """
        def returns():
            return cell.value
        def falls_off():
            cell.value = 1
        def raises():
            raise KeyError(cell.value)
        def callee_raises():
            return cell.value / 0
        def in_a_comprehension():
            return [cell.value for _ in range(2)], sum(cell.value for _ in range(2))
        def closed_early():
            generator = (lambda: (yield cell.value))()
            next(generator)
            colorama.color_release()
        def main():
            left = []
            ways = returns, falls_off, raises, callee_raises, in_a_comprehension, closed_early
            for way in (*ways, lambda: cell.value, lambda: cell.value / 0):
                try:
                    way()
                except (KeyError, ZeroDivisionError):
                    pass
                left += held()
            return left
    """
    )
    assert outcome.result == []
    assert outcome.stats["colorama"]["sections"] == 8


def test_no_color_is_held_across_yield_or_await(program):
    outcome = program(
        CELL
        + """
        import asyncio, contextlib
        def numbers():
            cell.value = 1
            yield held()
            cell.value = 2
            yield from [held()]
        async def nap():
            return held()
        async def source():
            cell.value = 3
            yield 1
        @contextlib.asynccontextmanager
        async def manager(seen):
            seen += held()
            yield
            seen += held()
        async def work(seen):
            cell.value = 4
            seen += await nap()
            async for _ in source():
                seen += held()
                cell.value = 5
            async with manager(seen):
                cell.value = 6
            return held()
        def main():
            between = [(inside, held()) for inside in numbers()]
            seen = []
            return between, asyncio.run(work(seen)), seen
    """
    )
    assert outcome.result == ([(["cell"], []), (["cell"], [])], [], [])


WAITS = {
    "join": ("thread = threading.Thread(target=change); thread.start()", "thread.join()"),
    "event": ("done = threading.Event(); start(done.set)", "done.wait()"),
    "queue": ("box = queue.Queue(); start(lambda: box.put(1))", "box.get()"),
    "future": ("future = ThreadPoolExecutor(1).submit(change)", "future.result()"),
    "semaphore": ("tokens = threading.Semaphore(0); start(tokens.release)", "tokens.acquire()"),
    "barrier": ("both = threading.Barrier(2); start(both.wait)", "both.wait()"),
    "condition": (
        "ready = threading.Condition(); ready.acquire(); start(lambda: notify(ready))",
        "ready.wait(); ready.release()",
    ),
}


@pytest.mark.parametrize("kind", WAITS)
def test_a_wait_gives_the_colors_up_and_takes_them_back(program, kind):
    prepare, wait = WAITS[kind]
    source = f"""{CELL}
        import queue
        from concurrent.futures import ThreadPoolExecutor
        def change():
            cell.value = 2
        def notify(ready):
            with ready:
                ready.notify()
        def start(signal):
            threading.Thread(target=lambda: (change(), signal())).start()
        def main():
            cell.value = 1
            {prepare}
            {wait}
            return held(), cell.value
    """
    outcome = program(source, colorama_patience=30)
    assert (outcome.result, outcome.rules) == ((["cell"], 2), [])


def test_release_temp_release_and_reacquire(program):
    outcome = program("""
        a, b = colorama.color(Cell(), "a"), colorama.color(Cell(), "b")
        def lend(log):
            colorama.color_temp_release(a)
            log.append(held())
            colorama.color_reacquire()
        def main():
            log = []
            colorama.colorcheck(a)
            colorama.colorcheck(b)
            lend(log)
            log.append(sorted(held()))
            colorama.color_release(b)
            log.append(held())
            colorama.color_release()
            return [*log, held()]
    """)
    assert outcome.result == [["b"], ["a", "b"], ["a"], []]


def test_different_records_of_figure_3_do_not_wait_for_each_other(program):
    outcome = program("""
        def touch(record):
            record.value += 1
            pause()
        def main():
            one, other = (colorama.color(Cell(), fields=["value"]) for _ in range(2))
            interrupted(lambda: touch(one), lambda: touch(other))
    """)
    assert outcome.stats["colorama"] == {"sections": 2, "waits": 0, "atomicity_broken_in": []}


def test_code_that_is_not_instrumented_works_beside_ours(program):
    outcome = program("""
        import functools, heapq
        cell, items = colorama.color(Cell(), "cell"), colorama.color([3, 1, 2], "items")
        def weigh(item):
            cell.value += 1
            return item
        def rank():
            return heapq.nsmallest(2, items, key=weigh), held()
        def main():
            return together(rank, rank), cell.value
    """)
    assert outcome.result == ([([1, 2], ["items"])] * 2, 6)


def test_a_hot_section_still_excludes_others(program):
    """By now its accesses take the fast path, which must not outlast the hold."""
    source = f"""{CELL}
        def bump(stop):
            seen = cell.value
            if stop:
                pause()
            cell.value = seen + 1
        def many(stop):
            for _ in range(200):
                bump(False)
            if stop:
                bump(True)
        def main():
            interrupted(lambda: many(True), lambda: many(False))
            return cell.value
    """
    assert program(source).result == 401


def test_sixty_four_threads(program):
    source = f"""{CELL}
        def bump():
            seen = cell.value
            time.sleep(0)
            cell.value = seen + 1
        def main():
            together(*[lambda: [bump() for _ in range(5)]] * 64)
            return cell.value
    """
    assert program(source, colorama_patience=30).result == 320


@pytest.mark.parametrize("seed", range(12))
def test_sections_of_one_color_are_serializable(figures, tmp_path, seed):
    """Random transactions must leave the state, and see the values, that their order of entry would."""
    chance = random.Random(seed)
    places = ["one.x", "one.y", "other.x", "table['k']", "items[0]"]
    lines = [
        "import time",
        "from atomicity import colorama",
        "class Cell:\n    x = y = 1",
        "def give(value): return value",
    ]
    lines.append("one, other, table, items, order = Cell(), Cell(), {'k': 1}, [1], []")
    lines.append("for each in one, other, table, items, order: colorama.color(each, 'all')")
    lines.append(f"def state(): return {', '.join(places)}")
    for number in range(6):
        lines.append(f"def step{number}():\n    seen = {chance.choice(places)}\n    order.append({number})")
        for _ in range(chance.randint(1, 4)):
            target, source = chance.choice(places), chance.choice(places)
            lines.append(f"    {chance.choice(['time.sleep(0)', 'time.sleep(0.0005)', 'give(seen)'])}")
            lines.append(f"    {target} = (3 * {source} + seen + {number}) % 1009")
        lines.append(f"    if seen % 3 == 0: raise ValueError\n    items[0] += {number}")
    lines.append("def attempt(number):\n    try: globals()[f'step{number}']()\n    except ValueError: pass")
    path = write(tmp_path, {"steps.py": "\n".join(lines)}) / "steps.py"
    plans = [chance.choices(range(6), k=8) for _ in range(4)]

    settings = {
        "delay.probability": 0.2 * (seed % 2),
        "delay.max": 0.0003,
        "seed": seed,
        "colorama.patience": 30,
    }
    with ModeRun("colorama", settings) as run:
        module = load(path)
        together(*(lambda plan=plan: list(map(module.attempt, plan)) for plan in plans))
    serial = {}
    exec(path.read_text(), serial)
    for number in module.order:
        serial["attempt"](number)
    assert (len(module.order), run.failures) == (32, [])
    assert module.state() == serial["state"]()


SITES = """
    import asyncio
    from atomicity import colorama

    class Box:
        def get(self, *given, **named):
            pass

    def use(*given, **named):
        pass

    def calls(a, b, c, d, e, flag):
        use(a, 1, "text", [])
        b.get(c, key=d)
        if flag == 1:
            return use(use(), e)
        if flag == 2:
            raise KeyError
        use(flag)

    def suspends(a, b):
        use(a)
        yield
        use(b)

    async def awaits(a, b):
        use(a)
        await asyncio.sleep(0)
        return use(b)
"""


def test_the_analyzer_s_sites_and_exits_are_the_runtime_s(figures, tmp_path, monkeypatch):
    path = write(tmp_path, {"sites.py": SITES}) / "sites.py"
    checks, exits = set(), set()
    take, leave = Colorama.take, Colorama.leave

    def taking(policy, section):
        node = point_of_frame(section.entry).node
        checks.add((node.lineno, node.col_offset + 1))
        take(policy, section)

    def leaving(policy, holder, frame, why):
        if holder.by_frame.get(frame):
            exits.add((frame.f_code.co_name, frame.f_lineno or last_lines[frame.f_code.co_name], why))
        leave(policy, holder, frame, why)

    def trace(frame, event, argument):
        if frame.f_code.co_filename == str(path):
            last_lines[frame.f_code.co_name] = frame.f_lineno or last_lines.get(frame.f_code.co_name)
            return trace

    last_lines = {}
    monkeypatch.setattr(Colorama, "take", taking)
    monkeypatch.setattr(Colorama, "leave", leaving)
    with ModeRun("colorama"):
        module = load(path)
        boxes = [colorama.color(module.Box()) for _ in range(6)]
        tracer = sys.gettrace()
        sys.settrace(trace)
        try:
            for flag in (1, 2, boxes[5]):
                with contextlib.suppress(KeyError):
                    module.calls(*boxes[:5], flag)
            list(module.suspends(*boxes[:2]))
            asyncio.run(module.awaits(*boxes[:2]))
        finally:
            sys.settrace(tracer)

    checker = SourceChecker(Settings(root=tmp_path), use_cache=False)
    checker.check([path])
    outlines = [
        outline for outline in checker.outline(path) if outline.name in ("calls", "suspends", "awaits")
    ]
    named = [check for outline in outlines for check in outline.colorchecks if check.argument != "use()"]
    assert {(check.line, check.column) for check in named} == checks
    assert len(checks) == 10
    assert exits == {
        (outline.name, point.line, "suspend" if point.kind in ("yield", "await") else "exit")
        for outline in outlines
        for point in outline.exits
    }
