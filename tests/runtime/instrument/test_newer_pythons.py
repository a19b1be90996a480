"""What Python 3.14 and 3.15 add to the language, in each mode and in the linter."""

import sys
import textwrap

import pytest

from atomicity.instrument.loader import finder
from atomicity.modes import ModeRun
from atomicity_cli.main import main
from programs import load, observe, write

TOGETHER = """
import threading

def together(*jobs):
    threads = [threading.Thread(target=job) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""
PROGRAMS = {
    "annotate functions": (14, """
        import annotationlib, collections

        kinds = [int]

        def main():
            cell = str
            def annotate(format):
                if format > 2:
                    raise NotImplementedError
                return {"a": collections.abc.Sized, "b": kinds[0], "c": cell.upper()}
            cell = "again"
            return annotationlib.call_annotate_function(annotate, annotationlib.Format.STRING)
    """),
    "deferred annotations": (14, """
        import annotationlib

        def main():
            class Box:
                size: missing.Size = 1
            def function(box: Box.nothing[0]) -> later: ...
            text = annotationlib.Format.STRING
            return [annotationlib.get_annotations(each, format=text) for each in (Box, function)]
    """),
    "template strings": (14, """
        state = {"name": "tea", "width": 5}

        def main():
            try:
                raise KeyError
            except ValueError, KeyError:
                return t"{state['name']!r:>{state['width']}} and {len(state)=}"
    """),
    "unpacking in comprehensions": (15, """
        import asyncio

        rows, tables = [[1], [2, 3]], [{1: 2}, {3: 4}]

        async def each(items):
            for item in items:
                yield item

        async def unpack():
            return [*row async for row in each(rows)], {**table async for table in each(tables)}

        def main():
            flat = [*row for row in rows], {*row for row in rows}, list(*row for row in rows)
            return flat, {**table for table in tables}, asyncio.run(unpack())
    """),
    "lazy imports": (15, """
        lazy import no_such_module
        lazy from math.integer import isqrt
        lazy import colorsys

        def main():
            return isqrt(17), colorsys.ONE_THIRD, frozendict({"a": 1})["a"]
    """),
}  # fmt: skip


def needs(minor):
    if sys.version_info < (3, minor):
        pytest.skip(f"it is new in Python 3.{minor}")


@pytest.mark.parametrize("mode", ["detect", "mama", "colorama", "janus"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_behaviour_is_unchanged(runtime, tmp_path, name, mode):
    needs(PROGRAMS[name][0])
    path = write(tmp_path, {"new.py": PROGRAMS[name][1]}) / "new.py"
    plain = {}
    exec(compile(path.read_text(), str(path), "exec"), plain)
    finder.install()
    with ModeRun(mode) as run:
        run.keep_on()
        result = load(path).main()
    assert (repr(result), run.failures, finder.complaints) == (repr(plain["main"]()), [], [])


@pytest.mark.parametrize("imports", ["", "import threading\n"], ids=["either parser", "libcst"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_linter_reads_it_on_any_python(tmp_path, monkeypatch, capsys, name, imports):
    monkeypatch.chdir(write(tmp_path, {"new.py": imports + textwrap.dedent(PROGRAMS[name][1])}))
    assert (main(["check", "--no-cache"]), capsys.readouterr().out) == (0, "No findings in 1 file.\n")


def test_a_max_heap_is_a_container_like_any_other(runtime, tmp_path):
    needs(14)
    program = """
        import heapq

        def main():
            heap = [2, 1]
            def take():
                if heap:
                    heapq.heappop_max(heap)
            together(take, take)
    """
    path = write(tmp_path, {"new.py": TOGETHER + textwrap.dedent(program)}) / "new.py"
    assert observe(path).rules == ["check-then-act"]
