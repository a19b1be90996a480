"""The settings: one table of them, read from pyproject.toml, the command line and markers."""

import contextlib
import dataclasses
import difflib
import math
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atomicity_model.modes import MODES as MODES
from atomicity_report.model import SEVERITIES, Severity, UserError
from atomicity_rules.patterns import matcher

LEVELS = (*SEVERITIES, "never")
_SECTIONS = ("mama", "colorama", "janus", "delay", "explore", "audit")


@dataclass(frozen=True)
class Setting:
    # bool, int, float, str, Path, list (of strings) or dict (a table)
    kind: type
    default: object
    description: str
    # What a string, a list's item or a table's value may be. A table without choices holds lists of rules.
    choices: tuple[str, ...] = ()
    minimum: float = 0
    maximum: float = math.inf


def _setting(kind: type, default: object, description: str, *choices: str, **limits: float) -> Any:
    return dataclasses.field(
        default_factory=kind if kind in (list, dict) else lambda: default,
        metadata={"setting": Setting(kind, default, description, choices, **limits)},
    )


@dataclass(frozen=True)
class Settings:
    """A setting's key is its attribute with dashes, and a dot after the section: `mama.on-deadlock`."""

    root: Path

    mode: str = _setting(
        str, "detect", "The default of `--mode`. A model's rules are on in its mode.", *MODES
    )
    select: list[str] = _setting(list, [], "Rules or families to report. Empty means all.")
    ignore: list[str] = _setting(list, [], "Rules or families not to report.")
    per_file_ignores: dict[str, list[str]] = _setting(
        dict, {}, "Rules or families not to report in the files that a pattern matches."
    )
    severities: dict[str, Severity] = _setting(
        dict, {}, "The severity of a rule or family, in place of its own.", *SEVERITIES
    )
    exclude: list[str] = _setting(list, [], "Patterns of files that are neither checked nor reported.")
    fail_on: str | None = _setting(
        str, None, "The severity that fails a run: `warning` for `check`, else `error`, if unset.", *LEVELS
    )
    show_notes: bool = _setting(bool, False, "Show notes. JSON always has them.")
    baseline: Path | None = _setting(Path, None, "A file of accepted findings.")
    cache_dir: Path = _setting(Path, ".atomicity_cache", "Where caches and the last test run are kept.")
    inlay_hints: list[str] = _setting(
        list, [], "The hints that editors show in the code.", "regions", "colorchecks", "exits"
    )
    shared: list[str] = _setting(
        list, [], "Globs of dotted names that threads share, whatever the source shows."
    )
    single_threaded: list[str] = _setting(list, [], "Globs of dotted names that only one thread ever uses.")
    warn_in_tests: bool = _setting(
        bool, False, "Let `check` warn in tests, their helpers and examples, which otherwise get notes."
    )
    source: list[str] = _setting(
        list, [], "The default of `--atomicity-source`: modules or paths to observe."
    )
    managed: list[str] = _setting(
        list, [], "Modules that rely on enforcement on purpose: what the policy protects there is no finding."
    )
    managed_timeout: float = _setting(
        float,
        30.0,
        "Seconds for which a holder in managed code may keep another task waiting.",
        minimum=0.001,
    )
    elide_locks: bool = _setting(bool, False, "The program's own mutexes do nothing. Implies `managed`.")
    max_accesses: int = _setting(
        int, 100_000, "Recorded accesses after which a test goes on unobserved; 0 means no limit."
    )
    seed: int = _setting(int, 0, "Seeds every random choice.")
    delay_probability: float = _setting(float, 0.0, "The chance of a delay before an access.", maximum=1)
    delay_max: float = _setting(float, 0.001, "The longest such delay, in seconds.")

    mama_write_intent: bool = _setting(
        bool, True, "A read that is certain to be followed by a write takes the write lock at once."
    )
    mama_on_deadlock: str = _setting(
        str, "break", "Report an unsafe deadlock and go on, or raise `DeadlockError`.", "break", "raise"
    )
    mama_chunks: int = _setting(int, 0, "The number of locks for a large list; 0 means one an element.")
    mama_auto_downgrade: bool = _setting(
        bool, True, "Downgrade the locks of write-once, read-many variables."
    )
    mama_patience: float = _setting(float, 0.25, "Seconds that a holder may stall before it loses its lock.")

    colorama_backend: str = _setting(str, "locks", "What keeps sections atomic.", "locks", "transactions")
    colorama_infer: bool = _setting(bool, True, "Add the analyzer's inferred colors to the explicit ones.")
    colorama_enforce: bool = _setting(bool, True, "If false, only check lock-based code against its colors.")
    colorama_window: int = _setting(int, 1, "The N of the exit-policy heuristic.")
    colorama_patience: float = _setting(
        float, 0.25, "Seconds that a holder may stall before it loses its color."
    )

    janus_detection: str = _setting(str, "sequence", "How conflicts are detected.", "sequence", "write-set")
    janus_on_miss: str = _setting(
        str, "solve", "On a cache miss, decide now and remember, or use write sets.", "solve", "write-set"
    )
    janus_cache: Path | None = _setting(Path, None, "The file of commutativity conditions.")
    janus_train: bool = _setting(bool, False, "Fill that file from this run.")
    janus_abstraction: bool = _setting(bool, True, "Generalize trained sequences over their repeats.")
    janus_infer_relaxations: bool = _setting(bool, True, "Infer RAW and WAW relaxations in unordered runs.")

    explore_seconds: float = _setting(float, 30.0, "The longest search of one test's schedules, in seconds.")
    explore_patience: float = _setting(
        float, 15.0, "Seconds that a schedule may stand still before it is inconclusive.", minimum=0.1
    )
    explore_fork: bool = _setting(bool, True, "Start each schedule from a fork, with fresh module state.")

    audit_seconds: float | None = _setting(
        float, None, "The audit's budget: 8 times the tests' time and at least 110 s, if unset.", minimum=1
    )
    audit_schedules: int = _setting(
        int, 24, "The schedules that a pair of calls gets in one round.", minimum=1
    )
    audit_write_tests: Path | None = _setting(Path, None, "A folder for a test of each finding of the audit.")
    audit_cache: bool = _setting(bool, True, "Do not try a pair again while its code stays the same.")

    def flat(self) -> dict[str, object]:
        """Every setting by its key, as plain data: paths are absolute strings."""
        values = {key: getattr(self, _attribute(key)) for key in TABLE}
        return {key: str(value) if isinstance(value, Path) else value for key, value in values.items()}

    def derive(self, values: Mapping[str, object], origin: str = "the atomicity marker") -> "Settings":
        """These settings with some changed. Keys may be spelled as attributes, as keywords must be."""
        changes: dict[str, Any] = {}
        try:
            for key, value in _flatten(values):
                name = _attribute(key)
                checked = _check(key, value, self.root)
                if isinstance(checked, dict):
                    checked = changes.get(name, getattr(self, name)) | checked
                changes[name] = checked
        except UserError as error:
            raise UserError(f"{origin}: {error}") from None
        return dataclasses.replace(self, **changes)

    def ensure_cache_dir(self) -> Path | None:
        """Make the cache folder, hidden from git. None if it cannot be written, which costs only time."""
        try:
            self.cache_dir.mkdir(parents=True, exist_ok=True)
            if not (self.cache_dir / ".gitignore").exists() and not self.root.is_relative_to(self.cache_dir):
                (self.cache_dir / ".gitignore").write_text("*\n")
        except OSError:
            return None
        return self.cache_dir if os.access(self.cache_dir, os.W_OK) else None


def _attribute(key: str) -> str:
    return re.sub(r"[-.]", "_", key)


def _key(attribute: str) -> str:
    section, _, rest = attribute.partition("_")
    return (f"{section}.{rest}" if section in _SECTIONS else attribute).replace("_", "-")


TABLE: dict[str, Setting] = {
    _key(field.name): field.metadata["setting"] for field in dataclasses.fields(Settings) if field.metadata
}
_KEYS = {_attribute(key): key for key in TABLE}


def find_root(start: Path) -> Path:
    """The nearest folder with a pyproject.toml, looking no higher than the repository; else `start`."""
    start = Path(os.path.abspath(start))
    start = start.parent if os.path.isfile(start) else start
    return next(filter(is_root, (start, *start.parents)), start)


def is_root(folder: Path) -> bool:
    return os.path.isfile(folder / "pyproject.toml") or os.path.exists(folder / ".git")


def default_settings(root: Path) -> Settings:
    return Settings(root, cache_dir=root / str(TABLE["cache-dir"].default))


def load_settings(start: Path, overrides: Sequence[str] = (), *, root: Path | None = None) -> Settings:
    """The settings of the project around `start`, or at `root`, with `KEY=VALUE` overrides on top."""
    root = root or find_root(start)
    settings = default_settings(root).derive(
        _read_table(root / "pyproject.toml"), str(root / "pyproject.toml")
    )
    for override in overrides:
        settings = settings.derive(_parse_override(override), f"in {override!r}")
    return settings


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    names = list(known)
    nearest = [other for other in names if f"-{name}-" in f"-{other}-".replace(".", "-")]
    nearest += difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    return f"unknown {what} {name!r}" + (f"; did you mean {nearest[0]!r}?" if nearest else "")


def _read_table(path: Path) -> Mapping[str, object]:
    try:
        tool = tomllib.loads(path.read_bytes().decode("utf-8-sig")).get("tool", {})
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror or error}") from None
    except UnicodeDecodeError:
        raise UserError(f"{path} is not valid TOML: it must be saved as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML: {error}") from None
    table = tool.get("atomicity", {}) if isinstance(tool, dict) else {}
    if not isinstance(table, dict):
        raise UserError(f"{path}: tool.atomicity must be a table")
    return table


def _parse_override(override: str) -> dict[str, object]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise UserError(f"a setting is given as KEY=VALUE, not {override!r}")
    value: object = text
    with contextlib.suppress(ValueError, RecursionError):
        value = tomllib.loads(f"value = {text}")["value"]
    setting = TABLE.get(_KEYS.get(_attribute(key), ""))
    if setting and setting.kind is Path and not isinstance(value, str):
        value = text
    return {key: value}


def _flatten(values: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in values.items():
        name = prefix + name
        table, _, entry = name.partition(".")
        if _attribute(name) in _KEYS:
            yield _KEYS[_attribute(name)], value
        elif entry and _attribute(table) in _KEYS and TABLE[_KEYS[_attribute(table)]].kind is dict:
            yield _KEYS[_attribute(table)], {entry: value}
        elif isinstance(value, dict) and (value or name in _SECTIONS):
            yield from _flatten(value, f"{name}.")
        else:
            raise UserError(unknown("setting", name, TABLE))


def _check(key: str, value: object, root: Path) -> object:
    setting = TABLE[key]
    if setting.kind is list:
        names = _strings(key, value)
        if key == "exclude":
            matcher(*names)
        for name in names if setting.choices else ():
            _choice(f"each of {key}", name, setting.choices)
        return _rule_names(key, names) if key in ("select", "ignore") else names
    if setting.kind is dict:
        if not isinstance(value, dict):
            raise UserError(f"{key} must be a table, not {value!r}")
        if setting.choices:
            _rule_names(key, list(value))
            return {name: _choice(f"{key}.{name}", item, setting.choices) for name, item in value.items()}
        matcher(*value)
        return {glob: _rule_names(key, _strings(f"{key}.{glob}", item)) for glob, item in value.items()}
    if setting.kind is Path:
        if not isinstance(value, (str, Path)) or "\0" in str(value) or not (value or setting.default is None):
            raise UserError(f"{key} must be a path, not {value!r}")
        return root / os.path.expanduser(value) if value else None
    if setting.kind is str:
        return _choice(key, value, setting.choices)
    if setting.kind is bool:
        if not isinstance(value, bool):
            raise UserError(f"{key} must be true or false, not {value!r}")
        return value
    if isinstance(value, (int, float)) and type(value) in (int, setting.kind):
        if setting.minimum <= value <= setting.maximum and value != math.inf:
            return setting.kind(value)
    noun = "a whole number" if setting.kind is int else "a number"
    upper = "up" if setting.maximum == math.inf else f"to {setting.maximum}"
    raise UserError(f"{key} must be {noun} from {setting.minimum} {upper}, not {value!r}")


def _strings(key: str, value: object) -> list[str]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    if isinstance(value, (list, tuple)) and all(isinstance(item, str) for item in value):
        return list(value)
    raise UserError(f"{key} must be a list of strings, not {value!r}")


def _choice(key: str, value: object, choices: Sequence[str]) -> object:
    if value not in choices:
        raise UserError(f"{key} must be one of {', '.join(choices)}, not {value!r}")
    return value


def _rule_names(key: str, names: list[str]) -> list[str]:
    if names:
        # Most runs name no rule, and need not pay for loading them.
        from atomicity_rules.manual import selectors

        for name in names:
            if name not in selectors():
                raise UserError(f"{key}: {unknown('rule', name, selectors())}")
    return names
