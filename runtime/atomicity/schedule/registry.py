"""Which controlled thread runs which task, from a task's creation to its end."""

from __future__ import annotations

import _thread
import threading

from atomicity.core import real
from atomicity.core.tasks import Task
from atomicity.schedule.control import Control
from atomicity.schedule.locations import location_of_call
from atomicity.schedule.threads import ControlledThread, may_be_running
from atomicity_model.schedule import END, ScheduledTask

# Real seconds for an older thread to pick up a job.
_PICKING_UP = 0.2


class Registry:
    def __init__(self, control: Control) -> None:
        self._control = control
        self._members = {control.main.task: control.main.member}
        self._threads: dict[int, ControlledThread] = {}
        self._unborn: dict[Task, ControlledThread] = {}
        self._offered: Task | None = None

    def current(self) -> ControlledThread | None:
        return self._threads.get(real.get_ident())

    def created(self, parent: Task, task: Task) -> None:
        control = self._control
        with control.mutex:
            creator = self._member(parent)
            creator.children[task.kind] += 1
            key = f"{creator.key}.{task.kind[0]}{creator.children[task.kind]}"
            member = self._members[task] = ScheduledTask(task, key, control.dispatcher.steps)
            if task.kind != "job":
                thread = self._unborn[task] = ControlledThread(member, task, is_ours=True)
                control.dispatcher.threads.append(thread)
            elif control.older_tasks:
                self._offered = task

    def began(self, task: Task) -> None:
        thread = self._unborn.pop(task, None)
        if thread is not None:
            self.register(thread)
            self._control.park(thread)
            thread.inside = False
        elif (thread := self.enter(task)) is not None:
            thread.inside = False

    def ended(self, task: Task) -> None:
        control, dispatcher = self._control, self._control.dispatcher
        thread = self._unborn.pop(task, None)
        if thread is not None:  # it could not be started
            with control.mutex:
                dispatcher.threads.remove(thread)
            return
        thread = self.current()
        control.failures.task_ended(task)
        if thread is None or task.kind == "job":
            return
        with control.mutex:
            del self._threads[thread.ident]
            thread.member, thread.task = self._member(task), task
            dispatcher.threads.remove(thread)
            dispatcher.progress += 1
            if dispatcher.running is thread and not control.is_released:
                control.stop(thread, dispatcher.note(thread, location_of_call(END), None, END))

    def register(self, thread: ControlledThread) -> None:
        thread.inside = True
        thread.ident, thread.native_id = real.get_ident(), _thread.get_native_id()
        thread.is_daemon = not thread.is_ours or threading.current_thread().daemon
        self._threads[thread.ident] = thread

    def _member(self, task: Task) -> ScheduledTask:
        member = self._members.get(task)
        if member is None:
            number = sum(other.key.startswith("x") for other in self._members.values()) + 1
            member = self._members[task] = ScheduledTask(task, f"x{number}", 0)
        return member

    def enter(self, task: Task) -> ControlledThread | None:
        """The current thread, `inside` and scheduled. None if it is not ours to stop."""
        thread = self._threads.get(real.get_ident())
        if thread is None:
            if not self._control.is_engaged or self._control.is_released or task.kind == "tool" or task.ended:
                return None
            thread = self._adopt(task)
        elif thread.inside:
            return None
        thread.inside = True
        if thread.task is not task:
            thread.member, thread.task = self._member(task), task
        if self._offered is not None and thread.state == "running":
            self._see_job_taken()
        if thread.state != "running":
            with self._control.mutex:
                if thread.state == "outside" and not self._control.is_released:
                    thread.state = "parked"
                    self._control.dispatch()
            self._control.park(thread)
        return thread

    def _adopt(self, task: Task) -> ControlledThread:
        with self._control.mutex:
            thread = ControlledThread(self._member(task), task, is_ours=False)
            self.register(thread)
            thread.state = "parked"
            self._control.dispatcher.threads.append(thread)
            self._control.older_tasks = [
                other for other in self._control.older_tasks if other.ident != thread.ident
            ]
            self._control.dispatch()
        return thread

    def _see_job_taken(self) -> None:
        """An older executor's thread wakes in real time. Waiting for it keeps the order repeatable."""
        job, self._offered = self._offered, None
        give_up = real.monotonic() + _PICKING_UP
        while job is not None and real.monotonic() < give_up:
            coming = (
                task for task in self._control.older_tasks if task.kind == "worker" and may_be_running(task)
            )
            if job.ident in self._threads or not (job.ident or any(coming)):
                return
            real.sleep(0.0002)
