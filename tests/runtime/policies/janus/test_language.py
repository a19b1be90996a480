import re
import runpy
import sys

import pytest

from atomicity import janus
from programs import FIXTURES

LANGUAGE = FIXTURES / "janus/language.py"


@pytest.mark.parametrize("as_thread", [False, True], ids=["run", "thread"])
def test_a_transaction_behaves_as_plain_python(bench, as_thread):
    for case in re.findall(r"^def ((?:case|kept)_\w+)", LANGUAGE.read_text(), re.MULTILINE):
        plain = runpy.run_path(str(LANGUAGE))
        expected = repr(([plain[case]()], plain["state"]()))
        program = bench.again(LANGUAGE)
        task = getattr(program, case)
        ran = bench.threads([task]) if as_thread else bench.enforced(lambda task=task: janus.run([task]))
        assert repr((ran.outcome if as_thread else ran.outcome.results, program.state())) == expected, case
        if case.startswith("kept_") and not as_thread:
            assert not ran.stats["irrevocable"], (case, list(ran.notes("irrevocable-effect")))


NEWER = """
import heapq, math, typing
rows, tables, level = [[1, 2], [3]], [{"a": 1}, {"b": 2}], 0

class Point(typing.NamedTuple):
    x: int

def change():
    global level
    rows[0].append(9)
    tables[0]["c"] = level = 5
"""
# The first version that has it, whether it stays speculative, and a task's body.
FEATURES = {
    "annotated named tuple": ((3, 11), True, "x, = Point(level); return x, len(Point(1))"),
    "annotate function": (
        (3, 14),
        True,
        "def inner(a: undefined(), b: rows): return a\nreturn inner(level, 0)",
    ),
    "annotations read": ((3, 14), False, "n = level\ndef inner(a: n): pass\nreturn inner.__annotations__"),
    "t-string": (
        (3, 14),
        True,
        "text = t'{level!r:>{len(rows[0])}} and {rows[0]}'\n"
        "return [part if isinstance(part, str) else (part.expression, part.format_spec) for part in text], "
        "text.values[0], text.interpolations[1].value is rows[0]",
    ),
    "max heap": (
        (3, 14),
        True,
        "heap = list(rows[0]); heapq.heapify_max(heap); heapq.heappush_max(heap, level)\n"
        "return heapq.heappop_max(heap), heapq.heapreplace_max(heap, 0), heapq.heappushpop_max(heap, 1)",
    ),
    "shared max heap": ((3, 14), False, "heapq.heappush_max(rows[0], 20); return rows"),
    "math.integer": ((3, 15), True, "return math.integer.isqrt(level), math.gcd(level, 10)"),
    "unpacking in a list": ((3, 15), True, "rows[1].append(0); return [*row for row in rows]"),
    "unpacking in a set": ((3, 15), True, "rows[1].append(0); return sorted({*row for row in rows})"),
    "unpacking in a dict": ((3, 15), True, "tables[1]['d'] = 0; return {**table for table in tables}"),
    "unpacking in a generator": (
        (3, 15),
        True,
        "flat = (*row for row in rows); first = next(flat); rows[0].append(7); return first, list(flat)",
    ),
    "lazy import": ((3, 15), False, "return level, rgb_to_hsv(0, 0, 1)"),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_newer_python_behaves_as_it_does_plainly_after_a_conflicting_commit(bench, feature):
    since, stays_speculative, body = FEATURES[feature]
    if sys.version_info < since:
        pytest.skip(f"needs Python {since[0]}.{since[1]}")
    source = NEWER + "def task():\n    " + body.replace("\n", "\n    ")
    if since >= (3, 15):
        source = "import math.integer\nlazy from colorsys import rgb_to_hsv\n" + source
    plain, program = {}, bench.program(source)
    exec(source, plain)
    ran = bench.run([program.change, program.task])
    assert ran.outcome.results == [plain["change"](), plain["task"]()]
    assert (not ran.stats["irrevocable"]) == stays_speculative, list(ran.notes("irrevocable-effect"))
