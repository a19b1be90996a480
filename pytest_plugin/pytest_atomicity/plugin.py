"""The entry point. Without `--atomicity` it adds options and a marker, and loads nothing else."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from pytest_atomicity.observing import Observing

_SCHEDULING_OPTIONS = ("atomicity_explore", "atomicity_replay", "atomicity_threads", "atomicity_audit")
_PACKAGES = frozenset(
    "atomicity atomicity_analyzer atomicity_harness atomicity_model atomicity_report atomicity_rules "
    "pytest_atomicity".split()
)
_OBSERVING: pytest.StashKey[Observing] = pytest.StashKey()


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("atomicity", "atomicity: find the lines that must be atomic and are not")
    group.addoption("--atomicity", metavar="MODE", help="run the tests under detect, mama, colorama or janus")
    group.addoption(
        "--atomicity-source",
        action="append",
        default=[],
        metavar="NAME_OR_PATH",
        help="code to instrument, besides the tests; repeatable; default: the project's own code",
    )
    group.addoption(
        "--atomicity-report",
        action="append",
        default=[],
        metavar="FORMAT:FILE",
        help="also write the findings as text, json, sarif, github, junit or html; repeatable",
    )
    group.addoption(
        "--atomicity-config",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a setting; repeatable",
    )
    group.addoption(
        "--atomicity-explore", metavar="N", help="run each threaded test under at most N controlled schedules"
    )
    group.addoption(
        "--atomicity-audit",
        action="store_true",
        default=None,
        help="after the tests, overlap the calls that they made, and report those that cannot safely overlap",
    )
    group.addoption("--atomicity-replay", metavar="TOKEN", help="repeat the schedule of a witness")
    group.addoption("--atomicity-threads", metavar="N", help="run the body of each ordinary test in N tasks")


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    # Before any conftest.py, which may import the code under test.
    _start(early_config, early_config.known_args_namespace)


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", 'atomicity(mode, **settings): with --atomicity, run this test in that mode, or "off"'
    )
    # An xdist worker and a plugin named in conftest.py get here without the hook above.
    observing = config.stash.get(_OBSERVING, None) or _start(config, config.option)
    if observing is not None:
        from pytest_atomicity.assembly import register

        register(config, observing, _is_scheduled(config.option))


def _is_scheduled(options: object) -> bool:
    return any(getattr(options, name) is not None for name in _SCHEDULING_OPTIONS)


def _start(config: pytest.Config, options: Any) -> Observing | None:
    # The other options do nothing alone, so they may stand in `addopts` for good.
    if options.atomicity is None and not _is_scheduled(options):
        return None
    _spare_our_modules(config)
    from pytest_atomicity.assembly import start

    observing = config.stash[_OBSERVING] = start(config, options, _is_scheduled(options))
    return observing


def _spare_our_modules(config: pytest.Config) -> None:
    """pytest rewrites the assertions of a plugin's whole distribution, ignoring the bytecode from pip.

    Where it cannot keep its own, as in most containers, each run would compile all of us again.
    """
    hook = config.pluginmanager.rewrite_hook
    marked: set[str] = getattr(hook, "_must_rewrite", set())
    marked -= {name for name in marked if name.partition(".")[0] in _PACKAGES}
    getattr(hook, "_marked_for_rewrite_cache", {}).clear()
