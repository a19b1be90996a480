"""Under MAMA a program ends as some serial order of its tasks does, or a deadlock is reported."""

import itertools
import random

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
WHOLES = ["len(row)", "sum(row)", "len(table)", "sum(table.values())", "table.get('z', 5)", "('z' in table)"]
CHANGES = ["row.append(seen)", "table.setdefault('z', seen)", "table.pop('z', None)", "row.reverse()"]
PROGRAM = """
import time
from schedules import together

class Shared:
    def __init__(self):
        self.a, self.b = 1, 2

def main(order=None):
    global total
    shared, table, row = Shared(), dict(x=3, y=4), list(range(2))
    total = cell = Shared.c = 0
{tasks}
    tasks = [{names}]
    if order is None:
        results = together(*tasks)
    else:
        results = [result for _, result in sorted((index, tasks[index]()) for index in order)]
    return results, shared.a, shared.b, Shared.c, total, cell, table, row
"""


def program(seed):
    chance = random.Random(seed)
    places = chance.sample(PLACES, 3)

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
        lines.append("        return seen")
    return PROGRAM.format(tasks="\n".join(lines), names=", ".join(f"task{i}" for i in range(count))), count


def serial_outcomes(source, count):
    namespace = {}
    exec(source.replace("time.sleep", "float"), namespace)
    return [namespace["main"](order) for order in itertools.permutations(range(count))]


def run(tmp_path, seed, mode):
    """Whether the outcome was a serial one, and whether a deadlock was reported."""
    source, count = program(seed)
    path = tmp_path / f"program{seed}.py"
    path.write_text(source)
    outcome = observe(
        path, "main", mode, seed=seed, delay_probability=0.3 * (seed % 2), mama_write_intent=seed % 3 > 0
    )
    reported = any(finding.rule.endswith("-deadlock") for finding in outcome.findings)
    return outcome.result in serial_outcomes(source, count), reported


def test_a_random_program_is_serializable_or_reports_a_deadlock(runtime, tmp_path):
    results = {seed: run(tmp_path, seed, "mama") for seed in range(150)}
    assert [seed for seed, (serial, reported) in results.items() if not serial and not reported] == []
    assert sum(not reported for _, reported in results.values()) >= 30


def test_without_mama_the_same_programs_are_not(runtime, tmp_path):
    assert any(not run(tmp_path, seed, "detect")[0] for seed in range(150))
