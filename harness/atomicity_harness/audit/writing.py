"""Writes a derived test down as source: the original test, cut at the call, with the calls as jobs.

Under `--atomicity-explore` the oracle compares what the jobs return, so it needs to expect no values.
"""

from __future__ import annotations

import ast
import copy
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from atomicity_harness.audit.calls import Pair, Recipe, Recording, Test
from atomicity_harness.audit.context import Context
from atomicity_harness.audit.modules import module_for, names_in
from atomicity_harness.audit.searching import Witness
from atomicity_harness.audit.sites import Function, Site
from atomicity_harness.audit.spelling import LABELS, later_label, operands_of
from atomicity_report.files import write_atomically
from atomicity_report.model import Finding

_OBSERVE = """
def observe(call):
    'Makes the call as a job, so that what it returns is compared with the serial orders.'
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call)
"""
_HEADER = "Run it alone, with: pytest --atomicity-explore=200"


def write_tests(tests: Sequence[tuple[Finding, str]], folder: Path) -> list[Path]:
    """One file a test, so that each can have a process, and so a first use, to itself."""
    paths: list[Path] = []
    for finding, source in tests:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _function_of(finding) or Path(finding.path).stem)
        stem = "test_race_in_" + re.sub(r"[\W_]+", "_", words).strip("_").lower()
        names = (folder / f"{stem}{f'_{number}' if number > 1 else ''}.py" for number in range(1, 1000))
        # A file that the user has changed, or made, is never written over.
        path = next(
            p for p in names if p not in paths and (not p.exists() or p.read_bytes() == source.encode())
        )
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, source.encode())
        paths.append(path)
    return paths


def written_test(context: Context, test: Test, pair: Pair, witness: Witness, recording: Recording) -> str:
    writer = _Writer(context, test, pair, witness, recording)
    tree = writer.tree()
    finding, failure = witness.finding, witness.failure
    lines = [f"{finding.rule} in {_function_of(finding) or Path(finding.path).name}: {finding.message}.", ""]
    lines += [*(failure.details or [failure.text]), "", _HEADER]
    doc = "\n".join(
        part for line in lines for part in textwrap.wrap(line, 100, subsequent_indent="    ") or [""]
    )
    paths = [context.sites.by_key[recipe.moment.site].path for recipe in (*pair.others, *pair.later)]
    paths.append(test.path)
    paths += sorted(
        path
        for path in context.package.test_code
        if path.endswith("conftest.py") and Path(test.path).is_relative_to(Path(path).parent)
        and not (context.settings.audit_write_tests or Path()).is_relative_to(Path(path).parent)
    )[::-1]  # fmt: skip
    trees = [(context.package.modules[test.source], test.source, tree)]
    trees += [
        (context.package.modules[p], p, context.sites.trees[p])
        for p in dict.fromkeys(paths)
        if p != test.source
    ]
    body = module_for(trees, test.function, test.owner, writer.helpers())
    return '"""' + doc.replace("\\", "\\\\").replace('"""', '\\"\\"\\"') + f'\n"""\n\n{body}'


def _function_of(finding: Finding) -> str:
    frames = (frame for stack in finding.stacks for frame in stack.frames)
    here = (frame.message for frame in frames if frame.path == finding.path)
    return finding.function or next(here, "")


def _statements(source: str) -> list[ast.stmt]:
    return ast.parse(textwrap.dedent(source)).body


def _text(node: ast.AST) -> str:
    return ast.unparse(ast.fix_missing_locations(node))


class _Writer:
    def __init__(
        self, context: Context, test: Test, pair: Pair, witness: Witness, recording: Recording
    ) -> None:
        self._sites, self._test, self._pair, self._witness = context.sites, test, pair, witness
        self._first = context.sites.by_key[pair.first.site]
        self._call = next(call for call in recording.calls if call.moment == pair.first)
        self._copies: dict[int, ast.AST] = {}
        self._tree = copy.deepcopy(context.sites.trees[self._first.path], self._copies)
        self._taken = names_in(self._first.function) | set(self._call.locals)
        self._futures: list[str] = []
        self._receiver: ast.expr = ast.Constant(None)
        self._counter = ""
        self._observes = False
        # Where the difference shows: in the calls, in a later one, or in the rest of the test.
        self._labels = [label for label in witness.labels if label not in LABELS]
        self._needs_rest = any("#" in label for label in self._labels) or witness.is_stuck_later

    def helpers(self) -> list[ast.stmt]:
        counter = (
            _statements(f"import itertools\n{self._counter} = itertools.count(1)") if self._counter else []
        )
        imports = (
            _statements("from concurrent.futures import ThreadPoolExecutor") if self._pair.others else []
        )
        return [*imports, *counter, *(_statements(_OBSERVE) if self._observes else ())]

    def tree(self) -> ast.Module:
        function = self._own(self._first.function)
        assert isinstance(function, Function)
        is_the_test = self._test.function.rpartition(".")[2] == function.name
        if self._pair.others:
            self._rewrite(function, is_the_test)
        for node in ast.walk(self._tree):
            if isinstance(node, Function) and node.name == self._test.function.rpartition(".")[2]:
                self._pin_parameters(node)
                if not self._pair.others or node is not function:
                    _drop_assertions(node, 0)
        return self._tree

    def _own(self, node: ast.AST) -> ast.AST:
        return self._copies[id(node)]

    def _rewrite(self, function: Function, is_the_test: bool) -> None:
        first, node = self._first, self._own(self._first.node)
        path = _path_to(function, node)
        block, statement = path[-1]
        guard = self._guard(path)
        goes_on = (self._needs_rest or not is_the_test) and first.kind != "with"
        operands = [self._own(operand) for operand in first.operands]
        before: list[ast.stmt] = []
        if first.kind == "exit":
            assert isinstance(statement, ast.With)
            manager, target = self._name("manager"), statement.items[0].optional_vars
            entering = f"{f'{_text(target)} = ' if target else ''}{manager}.__enter__()"
            before = [*_statements(f"{manager} = {_text(node)}\n{entering}"), *statement.body]
            operands = [ast.Name(manager)]
        overlap = [*before, *self._overlap(operands)]  # type: ignore[arg-type]
        if goes_on:
            self._observe_the_rest(function)
            _drop_assertions(function, statement.lineno if guard is None else 0)
            statement = _path_to(function, node)[-1][1] if _contains(function, node) else statement
        if statement not in block:
            block.insert(sum(other.lineno < statement.lineno for other in block), statement)
        index = block.index(statement)
        if not goes_on or first.kind == "exit":
            ending = []
        elif first.kind == "iterate":
            ending = [statement]
        else:
            result = _statements(f"{self._futures[0]}.result()")[0]
            is_whole = node is statement or (isinstance(statement, ast.Expr) and statement.value is node)
            ending = [] if is_whole else [_replaced(statement, node, result.value)]  # type: ignore[attr-defined]
        if guard is not None:
            branch = ast.If(guard, [*overlap, *(ending if goes_on else [ast.Return()])], [statement])
            block[index : index + 1] = [branch] if goes_on else [ast.If(guard, branch.body, []), statement]
        else:
            block[index : index + 1] = [*overlap, *ending]
        if not goes_on:
            for depth, (outer, own) in enumerate(path):
                is_in_a_loop = any(isinstance(above, ast.For | ast.While) for _, above in path[:depth])
                if depth < len(path) - 1 and not is_in_a_loop:
                    del outer[outer.index(own) + 1 :]
                elif not is_in_a_loop:
                    del outer[index + (len(overlap) if guard is None else 2) :]
            if guard is None and any(isinstance(above, ast.For | ast.While) for _, above in path[:-1]):
                block.insert(index + len(overlap), ast.Return())
        elif is_the_test:
            self._cut_after_the_difference(function)

    def _guard(self, path: Sequence[tuple[list[ast.stmt], ast.stmt]]) -> ast.expr | None:
        """The condition under which this is the visit to overlap, if there are others."""
        loops = [above for _, above in path[:-1] if isinstance(above, ast.For | ast.While)]
        if self._pair.first.visit == 1 and not (loops and self._needs_rest):
            return None
        target = getattr(loops[0], "target", None) if len(loops) == 1 else None
        local = self._call.locals.get(getattr(target, "id", ""))
        if (
            target is not None
            and local is not None
            and local.literal is not None
            and local.type in ("int", "str")
        ):
            return ast.parse(f"{_text(target)} == {local.literal}", mode="eval").body
        self._counter = self._name("visits")
        return ast.parse(f"next({self._counter}) == {self._pair.first.visit}", mode="eval").body

    def _overlap(self, operands: list[ast.expr]) -> list[ast.stmt]:
        first, pair = self._first, self._pair
        setup: list[ast.stmt] = []
        operands = self._evaluated(operands, first, setup)
        self._receiver = operands[first.receiver]
        calls = [self._callable(first.spelled(operands), setup)]
        calls += [self._callable(self._spelled(recipe, setup), setup) for recipe in pair.others]
        for label, call in zip(LABELS, calls if pair.is_warm else (), strict=False):
            if label not in self._witness.raising:
                setup += _statements(
                    call.removeprefix("lambda: ") if call.startswith("lambda") else f"{call}()"
                )
        self._futures, pool = (
            [self._name(label.lower()) for label in LABELS[: len(calls)]],
            self._name("pool"),
        )
        jobs = [
            f"    {future} = {pool}.submit({call})" for future, call in zip(self._futures, calls, strict=True)
        ]
        jobs = jobs[::-1] if self._witness.plan.is_reversed else jobs
        setup += _statements("\n".join([f"with ThreadPoolExecutor({len(calls)}) as {pool}:", *jobs]))
        for label, future in zip(LABELS, self._futures, strict=False):
            setup += _statements(f"{future}.{self._asking(label)}()")
        if self._witness.failure.mark.endswith(" repr"):
            self._observes = True
            setup += _statements(
                f"observe(lambda: [{', '.join(f'repr({each}.result())' for each in self._futures)}])"
            )
        needed = [index for index in range(len(pair.later)) if later_label(index) in self._labels]
        for index, recipe in enumerate(
            pair.later if self._needs_rest else pair.later[: max(needed, default=-1) + 1]
        ):
            call = self._callable(self._spelled(recipe, setup), setup)
            setup += _statements(f"observe({call}).{self._asking(later_label(index))}()")
            self._observes = True
        return setup

    def _asking(self, label: str) -> str:
        return "exception" if label in self._witness.raising else "result"

    def _spelled(self, recipe: Recipe, setup: list[ast.stmt]) -> ast.stmt:
        site = self._sites.by_key[recipe.moment.site]
        setup += [statement for text in recipe.setup for statement in _statements(text)]
        self._taken |= {name for statement in setup for name in names_in(statement)}
        return site.spelled(self._evaluated(operands_of(recipe, self._receiver), site, setup))

    def _evaluated(self, operands: list[ast.expr], site: Site, setup: list[ast.stmt]) -> list[ast.expr]:
        """A job must be one call, so what else its operands call is done before."""
        plain = []
        for index, operand in enumerate(operands):
            is_shared = site is self._first and index == site.receiver and not _is_dotted(operand)
            if is_shared or any(isinstance(part, (ast.Call, *_COMPREHENSIONS)) for part in ast.walk(operand)):
                name = self._name("subject" if index == site.receiver else "argument")
                setup += _statements(f"{name} = {_text(operand)}")
                operand = ast.Name(name)
            plain.append(operand)
        return plain

    def _callable(self, statement: ast.stmt, setup: list[ast.stmt]) -> str:
        if isinstance(statement, ast.Expr):
            return f"lambda: {_text(statement.value)}"
        name = self._name("use" if isinstance(statement, ast.With) else "change")
        setup += _statements(f"def {name}():\n{textwrap.indent(_text(statement), '    ')}")
        return name

    def _name(self, wanted: str) -> str:
        names = (f"{wanted}{number if number > 1 else ''}" for number in range(1, 1000))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name

    def _differing_sites(self) -> Iterator[Site]:
        for label in self._labels:
            site = self._sites.by_key.get(label.rpartition("#")[0])
            if site is not None and id(site.node) in self._copies:
                yield site

    def _observe_the_rest(self, function: Function) -> None:
        """The other calls are not made a second time, and each value that differs becomes a job's."""
        changes: list[tuple[ast.AST, str]] = []
        for future, recipe in zip(self._futures[1:], self._pair.others, strict=True):
            site = self._sites.by_key[recipe.moment.site]
            is_ahead = recipe.moment.test == self._test.id and site.node.lineno > self._first.node.lineno
            if is_ahead and site.function is self._first.function and site.kind not in ("with", "iterate"):
                changes.append((self._own(site.node), f"{future}.result()"))
        for site in self._differing_sites():
            node = self._own(site.node)
            if isinstance(node, ast.expr):
                text = f"bool({_text(node)})" if site.kind == "assert" else _text(node)
                changes.append((node, f"observe(lambda: {text}).result()"))
                self._observes = True
        for node, text in changes:
            new = _statements(text)[0]
            for part in ast.walk(new):
                ast.copy_location(part, node)
            _replace_in(self._tree, node, new if isinstance(node, ast.stmt) else new.value)  # type: ignore[attr-defined]

    def _cut_after_the_difference(self, function: Function) -> None:
        lines = [
            site.node.lineno for site in self._differing_sites() if site.function is self._first.function
        ]
        if lines and len(lines) == sum("#" in label for label in self._labels):
            later = [
                node
                for node in function.body
                if getattr(node, "lineno", 0) > max(*lines, self._first.node.lineno)
            ]
            function.body = [
                node for node in function.body if node not in later or node.end_col_offset is None
            ]

    def _pin_parameters(self, function: Function) -> None:
        values = self._test.parameters
        marks = [mark for mark in function.decorator_list if "parametrize" in _text(mark).partition("(")[0]]
        if values and marks and all(name in {each.arg for each in function.args.args} for name in values):
            function.decorator_list = [mark for mark in function.decorator_list if mark not in marks]
            function.args.args = [each for each in function.args.args if each.arg not in values]
            function.body[:0] = _statements("\n".join(f"{name} = {value}" for name, value in values.items()))


_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _is_dotted(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) or (isinstance(node, ast.Attribute) and _is_dotted(node.value))


def _contains(tree: ast.AST, node: ast.AST) -> bool:
    return any(part is node for part in ast.walk(tree))


def _blocks(node: ast.AST) -> Iterator[list[ast.stmt]]:
    for name in ("body", "orelse", "finalbody"):
        if isinstance(block := getattr(node, name, None), list):
            yield block
    for part in (*getattr(node, "handlers", ()), *getattr(node, "cases", ())):
        yield part.body


def _path_to(outer: ast.AST, node: ast.AST) -> list[tuple[list[ast.stmt], ast.stmt]]:
    """The statements around `node`, each with its block, the outermost first."""
    for block in _blocks(outer):
        for statement in block:
            if _contains(statement, node):
                return [(block, statement), *_path_to(statement, node)]
    return []


def _replace_in(tree: ast.AST, old: ast.AST, new: ast.AST) -> None:
    for parent in list(ast.walk(tree)):
        for name, value in ast.iter_fields(parent):
            if value is old:
                setattr(parent, name, new)
            elif isinstance(value, list) and any(part is old for part in value):
                value[:] = [new if part is old else part for part in value]


def _replaced(statement: ast.stmt, old: ast.AST, new: ast.expr) -> ast.stmt:
    duplicate = copy.deepcopy(statement, {id(old): old})
    _replace_in(duplicate, old, new)
    return duplicate


def _drop_assertions(function: Function, first_line: int) -> None:
    """What the test expects does not hold after an extra call. The calls within its assertions remain."""
    for node in list(ast.walk(function)):
        for block in _blocks(node):
            block[:] = [
                part
                for statement in block
                for part in (_calls_within(statement) if statement.lineno >= first_line else [statement])
            ] or [ast.copy_location(ast.Pass(), node)] * bool(block)


def _calls_within(statement: ast.stmt) -> list[ast.stmt]:
    call = statement.value if isinstance(statement, ast.Expr) else None
    name = getattr(getattr(call, "func", None), "attr", "")
    if isinstance(statement, ast.Assert):
        test = statement.test.operand if isinstance(statement.test, ast.UnaryOp) else statement.test
        is_membership = isinstance(test, ast.Compare) and isinstance(test.ops[0], ast.In | ast.NotIn)
        parts = (
            [test.left, *test.comparators] if isinstance(test, ast.Compare) and not is_membership else [test]
        )
    elif isinstance(call, ast.Call) and name.startswith("assert") and "Raises" not in name:
        parts = call.args
    else:
        return [statement]
    kept = [part for part in parts if any(isinstance(each, ast.Call) for each in ast.walk(part))]
    return [ast.copy_location(ast.Expr(part), statement) for part in kept]
