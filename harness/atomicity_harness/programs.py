"""Runs a script or a module, in this process, as one observed run."""

import os
import runpy
import sys
import threading
import types
from collections.abc import Sequence
from pathlib import Path

from atomicity.core.stacks import hide_frame
from atomicity.instrument.loader import Loaded, finder
from atomicity.instrument.selection import Selection
from atomicity_harness import accounting
from atomicity_harness.session import Session
from atomicity_harness.static_pass import corroborate
from atomicity_report.merge import merge
from atomicity_report.model import Report, Scope, UserError
from atomicity_rules.settings import Settings


def run_program(
    command: Sequence[str], is_module: bool, settings: Settings, sources: Sequence[str]
) -> tuple[int, Report | None]:
    """The program's exit status, and the report. A child that the program forked has no report."""
    directory = Path.cwd()
    session = Session(settings, sources, directory)
    home = directory if is_module else Path(command[0]).resolve().parent
    sys.path[0] = str(home)
    sys.argv[:] = command
    session.install()
    if not sources and not settings.source:
        finder.selectors.append(_program_selector(command[0] if is_module else None, home))
    session.check_sources()

    process, interrupted = os.getpid(), False
    with session.new_run(settings) as run:
        try:
            status = _execute(command[0], is_module)
            _wait_for_threads()
        except KeyboardInterrupt:
            status, interrupted = 130, True
    if os.getpid() != process:
        return status, None
    os.chdir(directory)

    raw = merge(
        [
            session.judged(run, settings),
            session.progress(),
            session.closing(),
            Report(scope=Scope(modes=[settings.mode])),
        ]
    )
    raw.stats["tasks"] = run.task_count
    accounting.settle(raw)
    if interrupted:
        raw.problems.append("the program was interrupted, so these are the findings so far")
    else:
        raw = corroborate(raw, settings)
    notices = raw.stats.setdefault("notices", [])
    if not run.task_count and not session.withdrawn:
        notices.append(
            "The program used no second task (a thread or an executor's job), so no race was looked for."
        )
    return status, raw


def _program_selector(module: str | None, home: Path) -> Selection:
    """The program's own package or folder, which may lie outside the project."""
    return Selection([module.partition(".")[0] if module else str(home)], home)


def _execute(target: str, is_module: bool) -> int:
    main = types.ModuleType("__main__")
    path = _find_module(target, main) if is_module else os.path.abspath(target)
    main.__file__ = sys.argv[0] = path if is_module else target
    sys.modules["__main__"] = main
    try:
        code = finder.code_for(Loaded("__main__", path, Path(path).read_bytes(), None, is_script=True))
    except SyntaxError as error:
        where = f"line {error.lineno}: " if error.lineno else ""
        raise UserError(f"cannot run {target}: {where}{error.msg}") from None
    main.__file__ = path
    try:
        exec(code, vars(main))
    except SystemExit as request:
        if request.code is None or isinstance(request.code, int):
            return request.code or 0
        print(request.code, file=sys.stderr)
        return 1
    except Exception as error:
        hide_frame(error)
        sys.excepthook(type(error), error, error.__traceback__)
        return 1
    return 0


def _find_module(name: str, main: types.ModuleType) -> str:
    try:
        _, spec, _ = runpy._get_module_details(name)  # type: ignore[attr-defined]
    except (ImportError, SyntaxError) as error:
        raise UserError(f"cannot run {name}: {error}") from None
    if not str(spec.origin).endswith(".py"):
        raise UserError(f"cannot run {name}: it has no Python source")
    main.__spec__, main.__package__, main.__loader__ = spec, spec.parent, spec.loader
    return str(spec.origin)


def _wait_for_threads() -> None:
    """As the interpreter does at exit, while the run can still see them."""
    while True:
        # Executors stop their idle workers in these calls.
        for callback in reversed(threading._threading_atexits):  # type: ignore[attr-defined]
            callback()
        others = [
            thread
            for thread in threading.enumerate()
            if not thread.daemon and thread is not threading.main_thread()
        ]
        if not others:
            return
        for thread in others:
            thread.join()
