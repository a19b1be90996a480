"""Happens-before edges from a write to the reads that may have seen it.

That is how flags, pools and published objects hand work over. The other edges come from the primitives.
"""

from __future__ import annotations

from typing import Any

from atomicity.core.shadow_memory import Variable
from atomicity.core.stacks import site_of
from atomicity.core.tasks import EVERY_CONTEXT, Task, live
from atomicity.detect.history import MOST_TASKS, TaskHistory, history_of, sequence, task_history
from atomicity_model.sites import Site
from atomicity_model.tasks import Timestamp
from atomicity_model.variables import Part


def release_on_write(task: Task, variable: Variable) -> None:
    """Before a write: leave the task's timestamp for whoever reads the value."""
    stamp = task.stamp or task.now()
    summary = variable.summary
    is_first = variable.stamps is None
    if variable.stamps is None:
        variable.stamps = {}
    if variable.stamps.get(stamp.slot) is stamp:
        return
    if summary.stamps is None:
        summary.stamps = {}
    variable.stamps[stamp.slot] = summary.stamps[stamp.slot] = stamp
    summary.version = next(sequence)
    fast_path = variable.shadow.fast_path
    if is_first and fast_path and variable.history is not None:
        for site in history_of(variable).read_sites:
            if fast_path.pop(site.key, None) is EVERY_CONTEXT:
                for reader in list(live):
                    reader.unsampled.setdefault(site.key, 0)
                    reader.pending_read = reader.pending_read or (site, variable)
    if fast_path and summary is variable:
        for site_key, context in list(variable.fast_path):
            if context.task is not task and fast_path.pop(site_key, None) is context:
                site = site_of(site_key)
                if not site.updates:
                    context.task.pending_read = site, variable


def acquire_on_read(task: Task, site: Site, variable: Variable) -> None:
    """At a read: order the task after the writes that it may have seen."""
    if variable.summary is variable:
        task.note_clock()  # the edge from the writer may exist already, from outside the lock
        sources: tuple[Variable, ...] = (variable,)
    elif variable.vague or variable.key is Part.WHOLE:
        sources = (variable.summary,)
    else:
        sources = (variable, variable.shadow.contents())
    for source in sources:
        stamps = source.stamps
        if not stamps:
            continue
        if len(stamps) > (task.slot in stamps):
            _note_read(task, site, variable)
        for stamp in list(stamps.values()):
            before = task.clock.get(stamp.slot, 0)
            if task.join_clock(stamp) and not site.tests_loop:
                _note_reads_from(task_history(variable, task), stamp, before)
                if variable.summary is not variable:
                    _note_reads_from(task_history(variable.summary, task), stamp, before)
        if len(stamps) > MOST_TASKS:
            _compact(task, stamps)


def _note_read(task: Task, site: Site, variable: Variable) -> None:
    """Let the rules ask what depends on this read. If they cannot, it orders all that follows."""
    log = task.log
    if (
        site.tests_loop
        or not log
        or log[-1].variable is not variable
        or log[-1].site is not site
        or log[-1].skipped
    ):
        task.before_reads = None
        return
    log[-1].saw_another = True
    if task.before_reads is None or task.before_reads[1] != task.sync_count:
        task.before_reads, task.clock_is_shared = (task.clock, task.sync_count, len(log) - 1), True


def _note_reads_from(own: TaskHistory, stamp: Timestamp, before: int) -> None:
    if own.reads_from is None:
        own.reads_from = {}
    first, last = own.reads_from.get(stamp.slot, (before, before))
    own.reads_from[stamp.slot] = (first if last == before else before), stamp.epoch


def _compact(task: Task, stamps: dict[int, Any]) -> None:
    """Replace many stamps by one that happens after them all, so that each reader's work stays small."""
    covered = [slot for slot, stamp in list(stamps.items()) if task.happens_after(slot, stamp.epoch)]
    stamps[task.slot] = task.now()
    for slot in covered:
        if slot != task.slot:
            stamps.pop(slot, None)
