"""Under MAMA or Colorama a program ends as some serial order of its tasks does, or a break is reported.

Each task is one subroutine, so the same holds of both. No program really waits on its own ordering.
"""

import itertools
import random

import pytest

from atomicity.policies.colorama import palette
from programs import observe

PLACES = [
    "shared.a",
    "shared.b",
    "Shared.c",
    "total",
    "cell",
    "table['x']",
    "table['y']",
    "row[0]",
    "row[-1]",
]
COLORED = ("shared", "table", "row")
WHOLES = ["len(row)", "sum(row)", "len(table)", "sum(table.values())", "table.get('z', 5)", "('z' in table)"]
CHANGES = ["row.append(seen)", "table.setdefault('z', seen)", "table.pop('z', None)", "row.reverse()"]
# What looks like a place to let go and is none. `{}` is an access.
INTERLUDES = [
    "outbox.put(seen); time.sleep(0.008)",
    "inbox.get(); time.sleep(0.008)",
    "signal.set(); signal.wait(); time.sleep(0.008)",
    "ended.join(); done.result(); time.sleep(0.008)",
    "time.sleep(0.03)",
    "with lock: time.sleep(0.008)",
    "with lock: {}",
    "with lock: time.sleep(0.002); {}",
    "for _ in range(8): never.is_set(); outbox.empty(); time.sleep(0.001)",
    "for _ in range(8): {}; time.sleep(0.001)",
]
PROGRAM = """
import queue, threading, time
from concurrent.futures import Future
from atomicity import colorama
from schedules import together

class Shared:
    def __init__(self):
        self.a, self.b = 1, 2

def main(order=None):
    global total
    shared, table, row = Shared(), dict(x=3, y=4), list(range(2))
    total = cell = Shared.c = 0
    inbox, outbox, lock, done = queue.Queue(), queue.SimpleQueue(), threading.Lock(), Future()
    signal, never, ended = threading.Event(), threading.Event(), threading.Thread()
    list(map(inbox.put, range(20))), done.set_result(0), ended.start(), ended.join()
    if {colors}:
        colorama.color(shared, "one"), colorama.color(table, "two"), colorama.color(row, "two")
{tasks}
    tasks = [{names}]
    if order is None:
        results = together(*tasks)
    else:
        results = [result for _, result in sorted((index, tasks[index]()) for index in order)]
    return results, shared.a, shared.b, Shared.c, total, cell, table, row
"""


def program(seed, interludes=False, colors=False):
    chance = random.Random(seed)
    places = chance.sample([place for place in PLACES if not colors or place.startswith(COLORED)], 3)

    def statement():
        place, other, constant = chance.choice(places), chance.choice(places), chance.randrange(1, 9)
        return chance.choice(
            [
                f"seen = seen * 7 + {place}",
                f"seen = seen * 7 + {chance.choice(WHOLES)}",
                f"{place} = seen + {constant}",
                f"{place} = {other} * 2 + {constant}",
                f"{place} += seen",
                f"if {place} % 2: {other} = seen",
                chance.choice(CHANGES),
            ]
        )

    count, lines = chance.choice([2, 3]), []
    for index in range(count):
        lines += [
            f"    def task{index}():",
            "        global total",
            "        nonlocal cell",
            f"        seen = {index + 1}",
        ]
        for _ in range(chance.randrange(2, 5)):
            lines += [f"        {statement()}", f"        time.sleep({chance.choice([0, 0.001, 0.002])})"]
            if interludes and chance.random() < 0.6:
                access = f"seen = seen * 7 + {chance.choice(places)}"
                access = chance.choice([access, f"{chance.choice(places)} += seen"])
                lines.append(f"        {chance.choice(INTERLUDES).format(access)}")
        lines.append("        return seen")
    names = ", ".join(f"task{i}" for i in range(count))
    return PROGRAM.format(tasks="\n".join(lines), names=names, colors=colors), count


def serial_outcomes(source, count):
    namespace = {}
    exec(source.replace("time.sleep", "float"), namespace)
    return [namespace["main"](order) for order in itertools.permutations(range(count))]


def run(tmp_path, seed, mode, interludes=False, **settings):
    """Whether the outcome was a serial one, and whether a break was reported."""
    source, count = program(seed, interludes, colors=mode == "colorama")
    path = tmp_path / f"program{seed}.py"
    path.write_text(source)
    settings |= {"seed": seed, "delay_probability": 0.3 * (seed % 2), "mama_write_intent": seed % 3 > 0}
    outcome = observe(path, "main", mode, **settings)
    breaks = ("liveness-deadlock", "upgrade-deadlock", "color-deadlock", "color-held-in-loop")
    reported = any(each.rule in breaks and "witnessed" in each.evidence for each in outcome.findings)
    if mode != "detect":
        assert bool(outcome.stats[mode]["atomicity_broken_in"]) == reported
    return outcome.result in serial_outcomes(source, count), reported


def silent(results):
    return [seed for seed, (serial, reported) in results.items() if not serial and not reported]


def test_a_random_program_is_serializable_or_reports_a_deadlock(runtime, tmp_path):
    results = {seed: run(tmp_path, seed, "mama") for seed in range(100)}
    assert silent(results) == []
    assert sum(not reported for _, reported in results.values()) >= 20


@pytest.mark.parametrize("managed", [False, True], ids=["unmanaged", "managed"])
@pytest.mark.parametrize("mode", ["mama", "colorama"])
def test_queues_sleeps_busy_locks_and_polling_lose_no_lock_in_silence(runtime, tmp_path, mode, managed):
    settings = {f"{mode}_patience": 0.002, "colorama_infer": False}
    seeds = range(1000 * managed, 1000 * managed + 40)
    try:
        results = {
            seed: run(tmp_path, seed, mode, True, managed=[f"program{seed}"] * managed, **settings)
            for seed in seeds
        }
    finally:
        palette.colorings.clear()  # or they would keep the probes on in later tests
    assert silent(results) == []
    # Both halves of the property are put to the test.
    assert {reported for _, reported in results.values()} == {False, True}


@pytest.mark.parametrize("interludes", [False, True])
def test_without_a_policy_the_same_programs_are_not(runtime, tmp_path, interludes):
    assert any(not run(tmp_path, seed, "detect", interludes)[0] for seed in range(150))
