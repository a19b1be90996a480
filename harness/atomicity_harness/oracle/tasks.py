"""What the threads and jobs of a test return, for the oracle.

Only a task that is one call has to be atomic. One that makes several may rightly see others in between.
"""

from __future__ import annotations

import ast
import functools
import threading
import types
from collections import Counter, defaultdict
from collections.abc import Callable, Container
from typing import Any

from atomicity.core.shadow_memory import UNKNOWN, Shadow, shadows
from atomicity.core.stacks import hide_frame
from atomicity.core.tasks import Task
from atomicity.instrument.loader import finder
from atomicity.schedule.scheduler import Scheduler
from atomicity_harness.oracle.outcomes import Observations, Observed
from atomicity_harness.oracle.rechecks import backed_off
from atomicity_model.schedule import BEGIN, Step, conflicts

_MOST_TASKS = 200
_CASES = ("Test", "Tests", "TestCase")
_NO_OPERAND = (ast.Call, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.Await)


class TaskResults:
    def __init__(self, scheduler: Scheduler, tests: Container[str]) -> None:
        self._scheduler, self._tests = scheduler, tests
        self._observations = Observations()
        self._tasks: set[object] = set()
        self._interrupted: list[types.CodeType | None] = []
        self._running = 0
        self._names: Counter[str] = Counter()
        scheduler.wrap_body = self._wrap

    def _wrap(self, task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
        frames = task.started_at.frames if task.started_at else ()
        starter = next((frame.path for frame in frames if frame.path in finder.loaded), "")
        if starter not in self._tests or len(self._tasks) >= _MOST_TASKS:
            self._observations.observed.is_comparable = False
        if not self._observations.observed.is_comparable:
            return function
        self._tasks.add(task)
        if task.kind == "job":
            return functools.partial(self._call, task, function, _code_of(function))
        fields = vars(threading.current_thread())
        if getattr(function, "__func__", None) is threading.Thread.run and fields.get("_target"):
            fields["_target"] = functools.partial(
                self._call, task, fields["_target"], _code_of(fields["_target"])
            )
            return function
        return functools.partial(self._call, task, function, None)

    def _call(
        self, task: Task, function: Any, code: types.CodeType | None, /, *arguments: Any, **keywords: Any
    ) -> Any:
        scheduler, observations = self._scheduler, self._observations
        dispatcher, key = scheduler.control.dispatcher, scheduler.key_of_current_task()
        if scheduler.control.plan.serial:
            scheduler.point(task, None, None, BEGIN)
        observations.task_began(key, key)
        # Each executor counts its jobs from one.
        self._names[task.name] += 1
        name = task.name if self._names[task.name] == 1 else f"{task.name} (#{self._names[task.name]})"
        slices = dispatcher.slices
        self._running += 1
        try:
            result = function(*arguments, **keywords)
            try:
                observations.returned(key, name, result, self._is_made_by_a_task(result))
            except Exception:  # another thread changes it as we look
                observations.observed.is_comparable = False
            return result
        except BaseException as error:
            observations.raised(key, name, error)
            hide_frame(error)
            raise
        finally:
            self._running -= 1
            observations.task_ended(key)
            if dispatcher.slices != slices:
                self._interrupted.append(code)

    def _is_made_by_a_task(self, value: object) -> bool:
        """An older object is shared state and no result."""
        shadow = shadows.get(id(value), UNKNOWN)
        return (shadow.creator if isinstance(shadow, Shadow) else shadow.task) in self._tasks

    def finish(self) -> Observed:
        observed = self._observations.finish()
        control = self._scheduler.control
        self._scheduler.wrap_body = None
        if self._running or control.had_older_tasks or not control.has_kept_control:
            observed.is_comparable = False
        elif observed.is_comparable and not observed.is_serial:
            observed.is_comparable = (
                all(code is not None and self._is_one_call(code) for code in self._interrupted)
                and not control.dispatcher.early
                and not self._main_took_part()
            )
            observed.backed_off = backed_off(control.dispatcher.trace)
        return observed

    def _main_took_part(self) -> bool:
        """Whether the test itself used the tasks' variables while one of them could still run."""
        control = self._scheduler.control
        groups: dict[object, list[Step]] = defaultdict(list)
        last: dict[object, int] = {}
        for step in control.dispatcher.trace:
            if step.member.task in self._tasks:
                last[step.member] = step.resumed
                if step.operation != "complete":
                    groups[step.group].append(step)
        return any(
            other.member.born < step.resumed and step.number < last[other.member] and conflicts(step, other)
            for step in control.dispatcher.trace
            if step.member is control.main.member and step.operation not in ("done", "add_done_callback")
            for other in groups.get(step.group, ())
        )

    def _is_one_call(self, code: types.CodeType) -> bool:
        module = finder.loaded.get(code.co_filename)
        if module is None:
            return False
        if code.co_filename not in self._tests:
            return True
        owner = code.co_qualname.split(".")[-2:-1]
        if (
            owner
            and owner[0] != "<locals>"
            and not owner[0].startswith("Test")
            and not owner[0].endswith(_CASES)
        ):
            return code.co_name != "run"  # a method of a class that the test's file defines
        bodies = _bodies(module.source).get((code.co_name, code.co_firstlineno), ())
        return bool(bodies) and all(map(_is_one_operation, bodies))


def _code_of(function: Any) -> types.CodeType | None:
    while type(function) in (functools.partial, types.MethodType):
        function = function.func if type(function) is functools.partial else function.__func__
    return function.__code__ if type(function) is types.FunctionType else None


@functools.lru_cache(maxsize=16)
def _bodies(source: bytes) -> dict[tuple[str, int], list[list[ast.AST]]]:
    found: dict[tuple[str, int], list[list[ast.AST]]] = defaultdict(list)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Lambda):
            found["<lambda>", node.lineno].append([node.body])
        elif isinstance(node, ast.FunctionDef):
            found[node.name, node.lineno].append(list(node.body[ast.get_docstring(node) is not None :]))
    return found


def _is_one_operation(body: list[ast.AST]) -> bool:
    node = body[0] if len(body) == 1 else None
    if isinstance(node, ast.With):
        return len(node.items) == 1 and all(isinstance(statement, ast.Pass) for statement in node.body)
    if isinstance(node, ast.Return | ast.Expr):
        node = node.value
    if isinstance(node, ast.BinOp | ast.Compare):
        return not any(
            isinstance(part, (*_NO_OPERAND, ast.Attribute, ast.Subscript)) for part in ast.walk(node)
        )
    if isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.Assign | ast.Delete):
        return not any(isinstance(part, _NO_OPERAND) for part in ast.walk(node) if part is not node)
    return False
