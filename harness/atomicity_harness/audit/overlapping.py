"""One run of a derived test: the test up to a call, that call overlapped with others, and what follows."""

from __future__ import annotations

import contextlib
import dis
import gc
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any, NoReturn

from atomicity.core import tasks
from atomicity.core.type_info import info_of
from atomicity.schedule.failures import Aborted
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity.schedule.trial import Trial
from atomicity_harness.audit.calls import Moment, Pair, Recipe, Test
from atomicity_harness.audit.context import Context
from atomicity_harness.audit.intercepting import Interceptor
from atomicity_harness.audit.promises import Sharing, doubted, sharing_of
from atomicity_harness.audit.sites import Site, text_of
from atomicity_harness.audit.spelling import LABELS, later_label, rest_label, spelled
from atomicity_harness.oracle.outcomes import Observations
from atomicity_harness.oracle.rechecks import backed_off
from atomicity_harness.oracle.values import Leaves, describe, identity_matters, own_repr, without_addresses
from atomicity_model.schedule import BEGIN
from atomicity_rules.runs.case import Case
from atomicity_rules.runs.witnesses.batches import is_between_items
from atomicity_rules.runs.witnesses.causes import Explanation, explain

__tracebackhide__ = True  # for pytest: what is raised here is about the program's frames

_LONGEST_REPR = 2000


@dataclass
class Explained:
    explanation: Explanation
    sharing: Sharing
    is_batch: bool
    # The calls had ended when it failed.
    is_past: bool


@dataclass
class _Prepared:
    """A call with its operands evaluated."""

    moment: Moment
    site: Site
    operands: tuple[Any, ...]
    result: Any = None
    error: BaseException | None = None


class Overlapper(Interceptor):
    """`choose_plan` is called at the last moment from which a fork can go on. `finish` must not return."""

    def __init__(
        self,
        context: Context,
        test: Test,
        pair: Pair,
        choose_plan: Callable[[], Plan],
        finish: Callable[[Outcome], NoReturn],
    ) -> None:
        super().__init__(test.id, context.sites, context.package)
        self.calls: list[_Prepared] = []
        self._context, self._test, self._pair = context, test, pair
        self._choose_plan, self._finish = choose_plan, finish
        self._observations = Observations()
        self._trial: Trial | None = None
        self._variables: dict[str, Any] = {}
        self._is_past = self._is_over = False
        self._left = pair.horizon
        # Ready before the forks, each of which would otherwise do it again.
        first = self.sites.by_key[pair.first.site]
        self._later_names = {recipe: text_of(spelled(recipe, self.sites, first)) for recipe in pair.later}
        self._code = {
            text: compile(text, "<call>", mode)
            for recipe in (*pair.others, *pair.later)
            for texts, mode in ((recipe.setup, "exec"), (recipe.operands, "eval"))
            for text in filter(None, texts)
        }

    def start(self) -> None:
        """Before the test's fixtures are set up."""
        self.install()
        self._begin(self._choose_plan() if self._pair.has_threads else Plan(is_patient=True))

    def _begin(self, plan: Plan) -> None:
        context = self._context
        self._trial = context.begin(
            Scheduler(plan, self.package.test_code, self._test.path, context.patience(plan))
        )

    def on_effect(self, reason: str) -> NoReturn:
        """Once the calls are over, what has been seen so far is enough."""
        is_main = self._trial is not None and tasks.current() is self._trial.scheduler.control.main.task
        if is_main and self._is_past and self._pair.others and not self._is_over:
            self.end()
        self._finish(Outcome(doubt=f"it {reason}"))

    def on_call(self, moment: Moment, site: Site, operands: tuple[Any, ...], frame: FrameType) -> Any:
        if self._is_over or (not self._is_past and moment != self._pair.first):
            return self.perform(site, operands)
        if not self._pair.others:
            self._is_past = True
            return self.perform(site, operands)
        if not self._is_past:
            self._overlap(_Prepared(moment, site, operands), frame)
            if site.kind == "with":  # its block has been left already
                self.end()
        elif self._left <= 0:
            self.end()
        self._left -= 1
        done = next((call for call in self.calls if call.moment == moment), None)
        if done is None or site.kind in ("iterate", "with"):
            return self._observe(rest_label(moment), site, lambda: self.perform(site, operands))
        if done.error is not None:
            raise done.error
        return done.result

    def on_assertion(self, moment: Moment, site: Site, operands: tuple[Any, ...]) -> Any:
        """What the test expects no longer holds after an extra call, but whether it holds can be compared."""
        operation = site.operation
        if not self._is_past or self._is_over or not self._pair.others:
            return operation(*operands)
        try:
            result = operation(*operands)
            holds = site.kind != "assert" or result
        except AssertionError:
            result, holds = None, False
        if not self._pair.compares_values or self._has_computed_twice():
            return site.kind == "assert" or result
        word = "holds" if holds else "fails"
        self._observations.note(rest_label(moment), f"the assertion on line {site.node.lineno}", word, word)
        return site.kind == "assert" or result

    def _has_computed_twice(self) -> bool:
        """Then an assertion may well count how often, and that is no difference."""
        leaves = self._observations.observed.leaves
        values = [
            {path[1:]: leaf for path, leaf in leaves.items() if path[0] == label} for label in LABELS[:2]
        ]
        is_a_value = self.calls[0].result is not None and type(self.calls[0].result) is not bool
        return is_a_value and values[0] == values[1] and not identity_matters(self.calls[0].result)

    def _overlap(self, first: _Prepared, frame: FrameType) -> None:
        pair = self._pair
        self._variables = dict(frame.f_locals)
        self.calls = [first]
        try:
            self.calls += [self._prepare(recipe) for recipe in pair.others]
        except Exception as error:
            self._finish(Outcome(doubt=f"its arguments cannot be made there ({type(error).__name__})"))
        for call in self.calls if pair.is_warm else ():
            with contextlib.suppress(Exception):
                call.site.operation(*call.operands)
        if not pair.has_threads:
            self._close()
            if any(task is not tasks.current() and task.kind != "tool" for task in tuple(tasks.live)):
                self._finish(Outcome(doubt="making its arguments starts a thread"))
            self._begin(self._choose_plan())
        assert self._trial is not None
        threads = [
            threading.Thread(target=self._run, args=(label, call), name=label, daemon=True)
            for label, call in zip(LABELS, self.calls, strict=False)
        ]
        try:
            for thread in threads[::-1] if self._trial.plan.is_reversed else threads:
                thread.start()
            for thread in threads:
                thread.join()
        except BaseException:  # we have ended a deadlock or a standstill
            self.end()
        if self._trial.scheduler.control.failures.failure is not None:
            self.end()
        self._is_past = True
        self._look_afterwards()

    def _prepare(self, recipe: Recipe) -> _Prepared:
        site, first = self.sites.by_key[recipe.moment.site], self.calls[0]
        module = sys.modules.get(site.module)
        namespace = {**(vars(module) if module else {}), **self._variables}
        for statement in recipe.setup:
            exec(self._code[statement], namespace)
        receiver = first.operands[first.site.receiver]
        operands = tuple(
            receiver if text is None else eval(self._code[text], namespace) for text in recipe.operands
        )
        return _Prepared(recipe.moment, site, operands)

    def _run(self, label: str, call: _Prepared) -> None:
        assert self._trial is not None
        scheduler, observations = self._trial.scheduler, self._observations
        key = scheduler.key_of_current_task()
        if self._trial.plan.serial:
            scheduler.point(tasks.current(), None, None, BEGIN)
        observations.task_began(key, label)
        try:
            call.result = call.site.operation(*call.operands)
        except Aborted:
            pass
        except BaseException as error:
            call.error = error
            observations.raised(label, label, error)
            # A manager may well refuse to be entered twice, or refuse a call while it is entered.
            if any(other.site.kind == "with" for other in self.calls) and _is_deliberate(error):
                observations.observed.is_comparable = False
        else:
            self._returned(label, label, call.site, call.result)
        observations.task_ended(key)

    def _returned(self, label: str, name: str, site: Site, result: object) -> None:
        # A loop over a container that changes is promised no snapshot, but only that it does not raise.
        if not self._pair.compares_values or site.kind in ("iterate", "with"):
            self._observations.note(label, name, "returns", "returns")
        else:
            self._observations.returned(label, name, result, _is_new(result))

    def _look_afterwards(self) -> None:
        observed = self._observations.observed
        if not self._pair.compares_values:
            return
        private: Leaves = {}
        describe(self.calls[0].operands[self.calls[0].site.receiver], ("",), private, private=True)
        observed.private = zlib.crc32(repr(private).encode(errors="replace"))
        for label, call in zip(LABELS, self.calls, strict=False):
            if (method := own_repr(call.result)) and _is_new(call.result):
                with contextlib.suppress(Exception):
                    observed.leaves[label, "repr"] = without_addresses(method(call.result)[:_LONGEST_REPR])
        for index, recipe in enumerate(self._pair.later):
            with contextlib.suppress(Exception):
                self._observe_later(later_label(index), recipe)

    def _observe_later(self, label: str, recipe: Recipe) -> None:
        call = self._prepare(recipe)
        name = self._later_names[recipe]
        self._observe(label, call.site, lambda: call.site.operation(*call.operands), name)

    def _observe(self, label: str, site: Site, perform: Callable[[], Any], name: str = "") -> Any:
        if not self._pair.compares_values:
            return perform()
        name = f"then {name or site.text}"
        try:
            result = perform()
        except Exception as error:
            self._observations.raised(label, name, error)
            raise
        self._returned(label, name, site, result)
        return result

    def _close(self) -> Outcome:
        assert self._trial is not None and self._trial.run is not None
        outcome = self._trial.end()
        self._trial.run.__exit__()
        return outcome

    def end(self) -> NoReturn:
        assert self._trial is not None
        trial, control, was_past = self._trial, self._trial.scheduler.control, self._is_past
        self._is_over = True
        with self._context.confinement.lifted() if trial.plan.explains else contextlib.nullcontext():
            outcome = self._close()
            if outcome.failure is None and not outcome.doubt and not was_past:
                outcome.doubt = "the test does not get as far a second time"
            if self._pair.others:
                observed = outcome.observed = self._observations.finish()
                observed.backed_off = backed_off(control.dispatcher.trace)
                switchers = {switch.task for switch in outcome.switches}
                if control.dispatcher.early or not switchers <= observed.tasks.keys():
                    observed.is_comparable = False
            if trial.plan.explains and outcome.has_failed:
                outcome.explanation = self._explain(trial)
        self._finish(outcome)

    def _explain(self, trial: Trial) -> Explained:
        assert trial.run is not None
        record = trial.scheduler.control.failures.record()
        raised = [(label, call.error) for label, call in zip(LABELS, self.calls, strict=False) if call.error]
        if record.failure is not None and record.failure.kind == "order":
            culprit = [pair for pair in raised if record.failure.mark.startswith(f"{pair[0]} raises")]
            record = replace(record, raiser=culprit[0][0], error=culprit[0][1]) if culprit else record
        case = Case(trial.run.trace(), self._context.settings, frozenset(self.package.test_code))
        explanation = explain(case, record, proposes=True)
        receivers = [call.operands[call.site.receiver] for call in self.calls]
        held = [
            *receivers,
            *self._variables.values(),
            *(part for call in self.calls for part in call.operands),
        ]
        sharing = sharing_of(self._context, record, explanation.finding, receivers, held)
        if record.failure is not None and record.failure.kind == "order":
            if len(self.callbacks) > len(set(self.callbacks)):
                sharing = doubted("the test's own callbacks were interleaved too, and may be the cause")
            elif self._pair.is_misuse:
                sharing = doubted("the test makes one of these calls to see it fail")
        return Explained(explanation, sharing, is_between_items(record), self._is_past)

    def errors(self) -> Iterator[BaseException]:
        return (call.error for call in self.calls if call.error is not None)


def _is_new(value: object) -> bool:
    """An older object is shared state and no result. All that was there at the fork has been frozen."""
    info = info_of(value)
    if not info.has_identity or info.immutable or info.container is not None:
        return not info.immutable
    return any(item is value for item in gc.get_objects())


def _is_deliberate(error: BaseException) -> bool:
    traceback = error.__traceback__
    while traceback is not None and traceback.tb_next is not None:
        traceback = traceback.tb_next
    if traceback is None or isinstance(error, AssertionError):
        return False
    return dis.opname[traceback.tb_frame.f_code.co_code[traceback.tb_lasti]] == "RAISE_VARARGS"
