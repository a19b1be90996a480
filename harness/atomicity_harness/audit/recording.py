"""Records a test's calls into the code under test, each with its read set and its write set."""

from __future__ import annotations

import gc
import itertools
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

from atomicity.core import real, tasks
from atomicity.core.containers import type_attribute, type_name
from atomicity.core.run import state
from atomicity.core.shadow_memory import Variable, object_of
from atomicity.core.tasks import Exclusive, Hold, Task, Wait
from atomicity.schedule.plans import Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity_harness.audit.calls import WHOLE_FILE, Call, Local, Moment, Recording, Shared
from atomicity_harness.audit.intercepting import Interceptor
from atomicity_harness.audit.package import Package
from atomicity_harness.audit.sites import Site, Sites
from atomicity_model import sites as model
from atomicity_model.effects import Effect, Operation
from atomicity_model.schedule import Line

_MOST_CALLS, _MOST_KEPT = 3000, 80
# Of the calls at one site, so many are kept after each that writes at a new line.
_FOLLOWERS = 2
_TRACED_VISITS, _MOST_TRACED = 3, 10_000
_MOST_ITEMS, _LONGEST_LITERAL = 1000, 300
_TOO_LONG = "is too long to be recorded to its end"
_IMPORTS = Shared(-1, "the import locks", True)
_CHANGING_USES = frozenset({"set", "clear", "put", "get", "notify", "notify_all", "release"})


class Footprints(Scheduler):
    """Schedules in the usual order, and adds each of the main thread's steps to the call in hand."""

    def __init__(self, package: Package, test_path: str, patience: float) -> None:
        super().__init__(Plan(is_patient=True), package.test_code, test_path, patience)
        self.call: Call | None = None
        self.on_new_variable: Callable[[], None] = lambda: None
        # By the number of a `Shared`: the object that holds it.
        self.owners: list[object] = []
        self._package = package
        self._shared: dict[object, Shared] = {}
        self._last_name = ""
        self._read_under: dict[Shared, tuple[Hold, ...]] = {}
        self._measured: set[Shared] = set()

    def begin(self, call: Call) -> None:
        task = tasks.current()
        # What earlier calls made is shared, and no access of this call is a repeat.
        task.exclusive = Exclusive(task)
        task.refresh()
        self.call, self._read_under, self._measured = call, {}, set()
        gc.freeze()

    def end(self) -> None:
        """What the call itself has made is no part of its footprint. The store that publishes it is."""
        call, self.call = self.call, None
        if call is not None:
            # The collector lists an older dictionary too, once it first holds an object.
            new = {id(item) for item in gc.get_objects() if type(item) is not dict}
            for shared in {*call.reads, *call.writes, *call.locks}:
                if id(self.owners[shared.number]) in new:
                    call.reads.pop(shared, None)
                    call.writes.pop(shared, None)
                    call.updates.discard(shared)
                    call.locks.discard(shared)

    def task_created(self, parent: Task, task: Task) -> None:
        if state.run is not None:
            state.run.skips = False
        if self.call is not None and task.kind != "tool":
            self.call.starts_threads = True
        super().task_created(parent, task)

    def block(self, task: Task, wait: Wait) -> bool:
        if self.call is not None and task is self.control.main.task and wait.is_ordering:
            self.call.nests_locks |= bool(task.held())
        return super().block(task, wait)

    def point(self, task: Task, site: model.Site | None, subject: object, operation: Operation | str) -> None:
        call = self.call
        if call is not None and task is self.control.main.task:
            if site is not None and isinstance(subject, Variable) and not isinstance(operation, str):
                self._access(call, task, site, subject, operation)
            elif operation == "acquire":
                call.locks.add(self._primitive(subject))
                call.nests_locks |= any(hold.lock is not subject for hold in task.held())
            elif operation in _CHANGING_USES:
                call.writes.setdefault(self._primitive(subject), set())
        super().point(task, site, subject, operation)

    def _access(
        self, call: Call, task: Task, site: model.Site, variable: Variable, operation: Operation
    ) -> None:
        shared = self._shared.get(
            variable.summary if variable.shadow.fields is not variable.shadow.items else variable
        )
        if shared is None:
            self.on_new_variable()
            shared = self._variable(variable)
        if not variable.is_item:
            self._last_name = shared.name
        (call.writes if operation.writes else call.reads).setdefault(shared, set()).add(
            (site.path, site.line)
        )
        if not operation.writes:
            self._read_under.setdefault(shared, task.held())
            if operation.effect is Effect.SIZE:
                self._measured.add(shared)
        elif shared in self._read_under:
            if all(hold.released for hold in self._read_under[shared]):
                call.updates.add(shared)
                call.evicts |= operation.effect is Effect.REMOVE and shared in self._measured

    def _variable(self, variable: Variable) -> Shared:
        shadow = variable.shadow
        is_named = shadow.fields is shadow.items or not variable.is_item
        owner = object_of(shadow)
        # A container goes by the attribute through which it was first reached.
        name = f"{shadow.type_name}.{variable.key}" if is_named else f"{self._last_name}[]"
        if not is_named and id(owner) in self._package.older:
            name = f"{shadow.type_name} at {id(owner):x}"
        return self._add(variable if is_named else variable.summary, name, owner)

    def _primitive(self, subject: object) -> Shared:
        name = getattr(subject, "label", "") if type(subject).__module__.startswith("atomicity") else ""
        return self._shared.get(id(subject)) or self._add(
            id(subject), name or f"{self._last_name}()", subject
        )

    def _add(self, key: object, name: str, owner: object) -> Shared:
        shared = self._shared[key] = Shared(len(self.owners), name, id(owner) in self._package.older)
        self.owners.append(owner)
        return shared


class Recorder(Interceptor):
    def __init__(
        self, test: str, sites: Sites, package: Package, footprints: Footprints, deadline: float,
        finish: Callable[[Recording], None],
    ) -> None:  # fmt: skip
        super().__init__(test, sites, package)
        self._footprints, self._deadline, self._finish = footprints, deadline, finish
        self._recording = Recording()
        self._site: Site | None = None
        footprints.on_new_variable = self._mind_the_time
        self._numbers: dict[int, tuple[int, object]] = {}
        # By site: the lines at which its calls have written, and how many more of them to keep.
        self._written: dict[str, set[Line]] = {}
        self._credit: dict[str, int] = {}
        self._entered: dict[str, Call] = {}
        self._codes: dict[int, CodeType] = {}
        self._traced, self._began = 0, 0.0
        self._codes_at: dict[str, dict[int, CodeType]] = {}

    def on_call(self, moment: Moment, site: Site, operands: tuple[Any, ...], frame: FrameType) -> Any:
        recording, receiver = self._recording, operands[site.receiver]
        if len(recording.seconds) >= _MOST_CALLS or real.monotonic() > self._deadline:
            self.stop("", _TOO_LONG)
        variables = {
            name: self._local(value) for name, value in frame.f_locals.items() if name.isidentifier()
        }
        name = self.package.name_of(site, receiver)
        call = Call(moment, name, len(recording.seconds), self._local(receiver), variables)
        call.has_threads = any(
            task is not tasks.current() and task.kind != "tool" for task in tuple(tasks.live)
        )
        self._site = site
        self._footprints.begin(call)
        modules, self._began, tracer = len(self.package.paths), real.process_time(), sys.gettrace()
        # Tracing is slow, and a loop's later calls seldom run other functions than its first.
        self._codes = self._codes_at.setdefault(site.key, {})
        self._traced = 0
        if moment.visit <= _TRACED_VISITS:
            sys.settrace(self._note_code)
        try:
            if site.kind == "iterate":
                call.has_result = bool(list(itertools.islice(receiver, _MOST_ITEMS)))
            result = self.perform(site, operands)
            call.has_result |= (
                result is not None and result is not receiver and site.kind not in ("with", "exit")
            )
            return result
        except Exception as error:
            call.is_misuse = not isinstance(error, LookupError | AttributeError)
            raise
        finally:
            sys.settrace(tracer)
            self._footprints.end()
            call.seconds = real.process_time() - self._began
            self.package.refresh()
            if len(self.package.paths) > modules:
                call.writes[_IMPORTS] = set()
                call.updates.add(_IMPORTS)
            self._keep(call, site)

    def _mind_the_time(self) -> None:
        """A call that outlasts the recording is kept with what it has done so far."""
        call = self._footprints.call
        if real.monotonic() > self._deadline and call is not None and self._site is not None:
            self._footprints.end()
            call.seconds = real.process_time() - self._began
            self._keep(call, self._site)
            self.stop("", _TOO_LONG)

    def _note_code(self, frame: FrameType, event: str, argument: object) -> None:
        self._codes[id(frame.f_code)] = frame.f_code
        self._traced += 1
        if self._traced > _MOST_TRACED:
            sys.settrace(None)

    def _keep(self, call: Call, site: Site) -> None:
        recording, paths = self._recording, self.package.paths
        recording.seconds.append(call.seconds)
        call.code = {
            (code.co_filename, code.co_firstlineno)
            for code in self._codes.values()
            if code.co_filename in paths
        }
        if self._traced > _MOST_TRACED:
            accessed = (lines for part in (call.reads, call.writes) for lines in part.values())
            call.code.update((path, WHOLE_FILE) for lines in accessed for path, _ in lines)
        if any(code.co_name == "import_module" for code in self._codes.values()):
            call.reads[_IMPORTS] = set()
        if site.kind == "attribute" and not call.code:  # a plain one, which can only show what others did
            call.reads[Shared(-2, f"{call.receiver.type}.{site.name}", False)] = set()
        elif not call.code:
            return
        block = site.key.rpartition(":")[0]
        if site.kind == "with":
            self._entered[block] = call
        elif site.kind == "exit" and block in self._entered:
            _include(self._entered.pop(block), call)
        written = self._written.setdefault(site.key, set())
        lines = {line for lines in call.writes.values() for line in lines}
        credit = self._credit.get(site.key, 1) if lines <= written else 1 + _FOLLOWERS
        written |= lines
        self._credit[site.key] = max(credit - 1, 0)
        if credit and len(recording.calls) < _MOST_KEPT:
            recording.calls.append(call)

    def _local(self, value: object) -> Local:
        number, _ = self._numbers.setdefault(id(value), (len(self._numbers), value))
        cls = type(value)
        is_packages = self.package.has_type(cls)
        is_consumed = type_attribute(cls, "__next__") is not None or type_name(cls).endswith("Mock")
        return Local(number, type_name(cls), is_packages, literal(value), is_consumed and not is_packages)

    def stop(self, effect: str, cause: str = "") -> None:
        """Hand over what there is. It does not return."""
        sys.settrace(None)
        recording, call = self._recording, self._footprints.call
        self._footprints.call, recording.stopped = None, f"it {effect or cause}" if effect or cause else ""
        if call is not None and effect:
            call.effect = effect
            recording.calls.append(call)
        self._mark_process_wide()
        self._finish(recording)

    def _mark_process_wide(self) -> None:
        """State that the test's calls have attached to the package, as a first use does."""
        package, owners, calls = self.package, self._footprints.owners, self._recording.calls
        package.refresh()
        changed = [
            owners[s.number] for call in calls for s in call.writes if s.is_process_wide and s.number >= 0
        ]
        held = {id(value) for _, value in self._numbers.values()}
        roots = [*changed, *(root for root in package.roots() if id(root) not in package.older)]
        reached = set(map(id, package.walk(roots, _Either(package.older, held))))

        def marked(shared: Shared) -> Shared:
            is_reached = shared.number >= 0 and id(owners[shared.number]) in reached
            return shared._replace(is_process_wide=True) if is_reached else shared

        for call in calls if reached else ():
            call.reads = {marked(shared): lines for shared, lines in call.reads.items()}
            call.writes = {marked(shared): lines for shared, lines in call.writes.items()}
            call.updates, call.locks = set(map(marked, call.updates)), set(map(marked, call.locks))


class _Either:
    def __init__(self, one: Any, other: Any) -> None:
        self._one, self._other = one, other

    def __contains__(self, item: object) -> bool:
        return item in self._one or item in self._other


def _include(block: Call, end: Call) -> None:
    for mine, theirs in ((block.reads, end.reads), (block.writes, end.writes)):
        for shared, lines in theirs.items():
            mine.setdefault(shared, set()).update(lines)
    block.updates |= end.updates | (block.writes.keys() & end.reads.keys())
    block.locks |= end.locks
    block.code |= end.code
    block.nests_locks |= end.nests_locks


def literal(value: Any) -> str | None:
    """Source that makes an equal value."""
    text = repr(value) if _is_literal(value, 0) else None
    return text if text is not None and len(text) <= _LONGEST_LITERAL else None


def _is_literal(value: Any, depth: int) -> bool:
    cls = type(value)
    if cls in (list, tuple, set, dict):
        parts = (*value, *value.values()) if cls is dict and len(value) <= 20 else value
        return depth < 3 and len(value) <= 20 and all(_is_literal(part, depth + 1) for part in parts)
    if cls is str or cls is bytes:
        return len(value) <= _LONGEST_LITERAL
    return value is None or cls is bool or (cls in (int, float) and abs(value) < 1e30)
