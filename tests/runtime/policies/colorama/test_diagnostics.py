"""Each fixture's `# expect:` comments must be just what runs show, and just what source shows."""

import re
import shutil

import pytest

from atomicity_rules.fixes import apply_fixes
from atomicity_rules.manual import family_of
from programs import observe, python, write

FILES = {
    "exit_policy": {},
    "loops": {"colorama_patience": 0.1},
    "coloring": {},
    "lock_based": {"colorama_enforce": False},
    "figure8": {},
}


def scenarios(path):
    return re.findall(r"^def (\w+_(?:bad|ok)|test_\w+)\(", path.read_text(), re.MULTILINE)


def marked(path, word):
    lines = enumerate(path.read_text().splitlines(), 1)
    return {(number, match[1]) for number, line in lines if (match := re.search(rf"# {word}: (\S+)", line))}


def ours(findings):
    return [f for f in findings if family_of(f.rule) == "colorama" or f.rule == "split-critical-section"]


def shown(findings):
    return {(finding.line, finding.rule) for finding in ours(findings) if finding.severity != "note"}


def run_all(path, settings):
    return {name: observe(path, name, "colorama", **settings).findings for name in scenarios(path)}


@pytest.mark.parametrize("name", FILES)
def test_runs_show_what_is_expected(figures, name):
    path = figures / f"{name}.py"
    found = run_all(path, FILES[name])
    assert {name for name in found if shown(found[name])} == {name for name in found if "_ok" not in name}
    every = [finding for findings in found.values() for finding in findings]
    assert shown(every) == marked(path, "expect")
    assert {(f.line, f.rule) for f in every if f.severity == "note"} >= marked(path, "note")
    assert all(finding.severity != "error" for finding in ours(every))


@pytest.mark.parametrize("name", FILES)
def test_source_shows_what_is_expected(figures, lint, name):
    path = figures / f"{name}.py"
    findings = lint(path, **{key: value for key, value in FILES[name].items() if "patience" not in key})
    assert shown(findings) == marked(path, "expect")
    assert {(f.line, f.rule) for f in findings if f.severity == "note"} >= marked(path, "note")


@pytest.mark.parametrize("evidence", ["source", "run"])
@pytest.mark.parametrize("name", ["exit_policy", "loops", "figure8"])
def test_the_fix_ends_the_finding_in_source_and_in_runs(figures, lint, tmp_path, name, evidence):
    path = shutil.copy(figures / f"{name}.py", tmp_path / f"{name}.py")

    def from_runs():
        return [finding for findings in run_all(path, FILES[name]).values() for finding in findings]

    findings = [f for f in ours(lint(path) if evidence == "source" else from_runs()) if f.severity != "note"]
    apply_fixes(findings, tmp_path, unsafe=False)
    assert shown(lint(path)) == shown(from_runs()) == set()


def test_consecutive_calls_are_a_note(figures):
    findings = observe(figures / "exit_policy.py", "consecutive_ok", "colorama").findings
    assert findings and {(f.rule, f.severity) for f in findings} == {("exit-policy-violation", "note")}


@pytest.mark.parametrize(("window", "warnings"), [(0, 0), (1, 5), (2, 6)])
def test_the_window_counts_returns(figures, lint, window, warnings):
    path, settings = figures / "exit_policy.py", {"colorama_window": window}
    every = [finding for findings in run_all(path, settings).values() for finding in findings]
    assert len(shown(every)) == warnings
    assert shown(lint(path, **settings)) == shown(every)


def test_opposite_orders_are_predicted_from_a_run_in_which_they_did_not_meet(program):
    source = """
        a, b, gate = colorama.color(Cell(), "a"), colorama.color(Cell(), "b"), colorama.color(Cell(), "gate")
        def use(cells):
            for cell in cells:
                cell.value = 1
        def main():
            apart(lambda: use([GUARD a, b]), lambda: use([GUARD b, a]))
    """
    [finding] = [f for f in program(source.replace("GUARD", "")).findings if f.rule == "color-deadlock"]
    assert finding.evidence == ("predicted",)
    assert "color-deadlock" not in program(source.replace("GUARD", "gate,")).rules


def test_a_cycle_through_a_lock_of_the_program_is_broken(program):
    outcome = program("""
        cell, lock = colorama.color(Cell(), "cell"), threading.Lock()
        def color_first():
            cell.value = 1
            pause()
            with lock:
                pass
        def lock_first():
            with lock:
                cell.value = 2
        def main():
            return interrupted(color_first, lock_first)
    """)
    assert outcome.result == [None, None]
    assert [f.message for f in outcome.findings if f.rule == "color-deadlock"] == [
        "tasks enter cell and program.lock in different orders, and wait for each other"
    ]


def test_a_holder_that_blocks_outside_python_hangs_nobody(program):
    source = """
        cell, entered, done = colorama.color(Cell(), "cell"), Gate(), Gate()
        def holder():
            cell.value = 1
            entered.open()
            done.wait()
        def other():
            entered.wait()
            cell.value = 2
            done.open()
        def main():
            return together(holder, other)
    """
    outcome = program(source, colorama_patience=0.03)
    assert outcome.result == [None, None]
    assert "color-held-in-loop" in outcome.rules


def test_colors_are_followed_through_imports_parameters_and_colorprop(lint, tmp_path):
    source = """
        import threading
        from atomicity.colorama import color, colorprop

        class Account:
            balance = 0

        def forth(one, other):
            one.balance -= 1
            other.balance += 1

        def back(one, other):
            other.balance -= 1
            one.balance += 1

        def main():
            first, second = color(Account(), "first"), color(Account(), name="second")
            threading.Thread(target=forth, args=(first, second)).start()
            threading.Thread(target=back, args=(first, SECOND)).start()
    """
    path = tmp_path / "bank.py"
    write(tmp_path, {"bank.py": source.replace("SECOND", "second")})
    assert shown(lint(path)) == {(8, "color-deadlock")}
    write(tmp_path, {"bank.py": source.replace("SECOND", "colorprop(Account(), first)")})
    assert shown(lint(path)) == set()


def test_fix_writes_inferred_colors_down_and_the_runtime_reads_them(figures, tmp_path):
    source = """
        import threading
        from interruption import interrupted, pause

        class Range:
            def __init__(self):
                self.low = 0
                self.high = max(
                    0, -1
                )

            def shift(self):
                self.low += 1
                pause()
                self.high += 1

        def start(shared: Range):
            for _ in range(2):
                threading.Thread(target=shared.shift).start()

        def main():
            shared = Range()
            return interrupted(shared.shift, lambda: shared.high - shared.low)
    """
    path = write(tmp_path, {"ranges.py": source, "pyproject.toml": ""}) / "ranges.py"
    assert observe(path, "main", "colorama", colorama_infer=False).result == [None, -1]
    python(tmp_path, "-m", "atomicity_cli", "check", "--mode", "colorama", "--fix")
    assert path.read_text().splitlines()[5:8] == [
        "        self.low = 0  # atomicity: color self.low",
        "        # atomicity: color self.low",
        "        self.high = max(",
    ]
    assert observe(path, "main", "colorama", colorama_infer=False).result == [None, 0]
    shown = python(tmp_path, "-m", "atomicity_cli", "regions").output
    assert "ranges.py:6: color Range.low, one for each object: Range.low, Range.high" in shown
