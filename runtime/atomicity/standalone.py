"""`install` and `enforce`, for programs that use the runtime without pytest or `atomicity run`."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from atomicity.core.run import COMMON_SETTINGS, state
from atomicity.instrument.loader import finder
from atomicity.instrument.selection import Selection
from atomicity.modes import ModeRun, policy_for
from atomicity.sync import patches
from atomicity_model.modes import MODES


def install(sources: Sequence[str]) -> None:
    if not sources or not all(isinstance(source, str) for source in sources):
        raise TypeError("atomicity.install() takes the names or paths of the code to instrument, as strings")
    selection = Selection(sources, Path.cwd())
    unknown = selection.unknown_names()
    if unknown:
        raise ModuleNotFoundError(f"atomicity.install(): no module named {unknown[0]!r}", name=unknown[0])
    patches.install(has_import_hook=True)
    finder.selectors.append(selection)
    finder.install()
    finder.catch_up(selection)


def prepare(mode: str, given: Mapping[str, Any]) -> ModeRun:
    defaults = {**COMMON_SETTINGS, **policy_for(mode, {}).defaults}
    outer = state.run
    settings = dict(outer.settings) if outer else {}
    spellings = {_spelling(key): key for key in defaults}
    for name, value in given.items():
        key = spellings.get(_spelling(name)) or spellings.get(_spelling(f"{mode}.{name}"))
        if key is None:
            nearest = difflib.get_close_matches(_spelling(name), spellings, n=1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"unknown setting {name!r} for {mode}{hint}")
        _check(name, value, defaults[key])
        settings[key] = value
    if not finder.loaded and mode in MODES[1:]:
        message = (
            "no module is instrumented, so nothing is enforced; call atomicity.install() before importing"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    run = ModeRun(mode, settings, outer.hint_source if outer else None)
    run.is_relied_on = mode != "detect"
    return run


def _spelling(key: str) -> str:
    return key.replace(".", "_").replace("-", "_")


def _check(name: str, value: object, default: object) -> None:
    if isinstance(default, tuple):
        if value not in default:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, default))}, not {value!r}")
    elif (
        default is not None
        and type(value) is not type(default)
        and (type(default), type(value)) != (float, int)
    ):
        raise TypeError(f"{name} must be a {type(default).__name__}, not {value!r}")


def conclude(run: ModeRun) -> None:
    if isinstance(state.run, ModeRun):  # inside a test or `atomicity run`, which reports for it
        state.run.inner_runs.append(run)
        return
    if state.withdrawn:
        warnings.warn(f"nothing was enforced, since {state.withdrawn}", RuntimeWarning, stacklevel=4)
    for message in (*run.failures, *run.policy.warnings()):
        warnings.warn(message, RuntimeWarning, stacklevel=4)
