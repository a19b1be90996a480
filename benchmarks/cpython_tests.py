"""Runs tests from the interpreter's own `test` package plainly and instrumented, and compares outcomes.

    python benchmarks/cpython_tests.py [--mode MODE] [TEST_MODULE...]

Probes are forced on, although most of these tests start no thread.
"""

import argparse
import importlib
import io
import json
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

LANGUAGE = """grammar scope class super generators coroutines patma named_expressions dataclasses enum descr
    augassign global listcomps dictcomps setcomps genexps with raise exceptions unpack unpack_ex decorators
    property dict set list deque defaultdict ordered_dict asyncgen yield_from fstring
    keywordonlyarg type_params type_annotations annotationlib tstring lazy_import""".split()
PRIMITIVES = ["threading", "queue", "concurrent_futures.test_thread_pool", "concurrent_futures.test_future",
              "concurrent_futures.test_wait", "concurrent_futures.test_as_completed"]  # fmt: skip

_HOSTILE_KEY = "puts a key with an attribute's hash in a namespace, so our look-up runs its `__eq__` too"
# By the end of a test's id: why it cannot give the same outcome.
EXCEPTIONS = {
    "ClassPropertiesAndMethods.test_slots": "counts all objects in the process, and ours are among them",
    "test_vicious_descriptor_nonsense": _HOSTILE_KEY,
    "test_type_lookup_mro_reference": _HOSTILE_KEY,
    "ThreadTests.test_disallow_instantiation": "expects the words of the C type's error from `type(lock)()`",
    "test_recursion_in_except_handler": "lowers the recursion limit until a probe's frame does not fit",
}


def _cases(suite: unittest.TestSuite):
    for test in suite:
        yield from _cases(test) if isinstance(test, unittest.TestSuite) else [test]


def _run_one(runner: unittest.TextTestRunner, test: unittest.TestCase) -> unittest.TestResult:
    limit = sys.getrecursionlimit()
    try:
        return runner.run(unittest.TestSuite([test]))
    except RecursionError:  # the test lowered the limit and failed before it could put it back
        sys.setrecursionlimit(limit)
        result = unittest.TestResult()
        result.errors.append((test, "RecursionError"))
        return result


def outcomes(name: str, mode: str) -> dict[str, str]:
    module_name = f"test.test_{name}"
    if mode != "plain":
        import atomicity
        from atomicity.modes import ModeRun

        atomicity.install(module_name, "test.lock_tests")
    results = {}
    for test in _cases(unittest.defaultTestLoader.loadTestsFromModule(importlib.import_module(module_name))):
        if "Process" in test.id():
            continue
        runner = unittest.TextTestRunner(stream=io.StringIO())
        if mode == "plain":
            result, faults = runner.run(unittest.TestSuite([test])), []
        else:
            with ModeRun(mode) as run:
                if name in LANGUAGE:
                    run.keep_on()
                result = _run_one(runner, test)
            faults = run.failures
        texts = [text for _, text in result.errors + result.failures] + faults
        results[test.id()] = texts[0] if texts else ""
    return results


def in_subprocess(name: str, mode: str) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "outcomes.json")
        command = [sys.executable, str(Path(__file__).resolve()), "--mode", mode, "--into", str(output), name]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
        if not output.exists():
            sys.exit(f"test_{name} gave no answer under {mode}:\n{done.stderr[-2000:]}")
        return json.loads(output.read_text())


def differences(name: str, mode: str) -> tuple[int, dict[str, str]]:
    """How many tests pass plainly, and those of them that fail instrumented, with their messages."""
    passing = [test for test, failure in in_subprocess(name, "plain").items() if not failure]
    observed = in_subprocess(name, mode)
    return len(passing), {
        test: observed.get(test, "it was not run") for test in passing if observed.get(test) != ""
    }


def is_shipped(name: str) -> bool:
    """Some builds leave out parts of the `test` package."""
    path = Path(importlib.import_module("test").__file__).parent / f"test_{name}".replace(".", "/")
    found = path.is_dir() or path.with_suffix(".py").exists()
    if not found:
        print(f"test_{name}: not shipped with this interpreter")
    return found


def reason(test: str) -> str | None:
    return next((why for ending, why in EXCEPTIONS.items() if test.endswith(ending)), None)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=LANGUAGE + PRIMITIVES)
    parser.add_argument("--mode", default="detect")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.into:
        args.into.write_text(json.dumps(outcomes(args.names[0], args.mode)))
        return 0
    total = excused = unexplained = 0
    for name in filter(is_shipped, args.names):
        count, failing = differences(name, args.mode)
        total += count
        print(f"test_{name}: {count - len(failing)} of {count}", flush=True)
        for test, message in failing.items():
            why = reason(test)
            excused += why is not None
            unexplained += why is None
            print(f"    {test}: {why or 'UNEXPLAINED'}" + ("" if why else f"\n{message[-500:]}"))
    print(f"{total - excused - unexplained} of {total} agree; {excused} explained, {unexplained} unexplained")
    return int(unexplained > 0)


if __name__ == "__main__":
    sys.exit(main())
