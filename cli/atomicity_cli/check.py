"""`atomicity check`: findings from source alone."""

import argparse
import atexit
import gc
import os
from functools import partial
from pathlib import Path

from atomicity_cli.diff import Diff, add_diff_option
from atomicity_cli.fixing import add_fix_options, fix, offer_fixes, print_patch, require_fix
from atomicity_cli.git import change_since
from atomicity_cli.options import add_gate_options, add_output_options, emit, judge, settings_from, tell
from atomicity_cli.progress import progress_bar
from atomicity_report.baseline import read_baseline
from atomicity_report.files import Sources, common_folder
from atomicity_report.model import Report, UserError
from atomicity_rules.discovery import discover
from atomicity_rules.review import apply_baseline, choose, out_of_reach, sift
from atomicity_rules.settings import MODES, find_root, is_root
from atomicity_rules.source.engine import SourceChecker


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="*", type=Path, metavar="PATH", help="default: the current folder")
    parser.add_argument("--mode", choices=MODES, help="also check the rules of this model; default: detect")
    parser.add_argument("--jobs", type=_jobs, metavar="N", help="processes to use; default: one a core")
    parser.add_argument("--no-cache", action="store_true", help="neither read nor write the cache")
    add_diff_option(parser)
    add_output_options(parser)
    add_gate_options(parser, "warning")
    add_fix_options(parser)


def run(args: argparse.Namespace) -> int:
    require_fix(args)
    paths = [Path(os.path.abspath(path)) for path in args.paths or ["."]]
    settings = settings_from(args, _start(paths))
    found = discover(args.paths or paths, settings)
    if not found.files and not found.problems and all(path.is_dir() for path in paths):
        where = ", ".join(map(str, args.paths)) or "the current folder"
        raise UserError(
            f"no Python files in {where}, other than those that .gitignore or `exclude` leave out"
        )
    if not found.files and found.left_out:
        tell(f"`exclude` or .gitignore leaves out {', '.join(found.left_out)}")
    if settings.baseline and not args.write_baseline:
        # Complain before the long work, not after it.
        read_baseline(settings.baseline)
    for reason in out_of_reach(settings) if args.select else ():
        tell(reason)
    new_checker = partial(SourceChecker, settings, use_cache=not args.no_cache, jobs=args.jobs or _cores())
    checker = new_checker()

    def check() -> Report:
        with progress_bar("Checking") as progress:
            raw = checker.check(found.files, progress)
        raw.problems += found.problems
        raw.stats["left_out"] = found.left_out
        # Fingerprints cost a scan of each file that has a finding, and the terminal shows none.
        is_plain = args.format == "text" and not (
            settings.baseline or args.write_baseline or args.diff is not None
        )
        return choose(raw, settings, Sources(settings.root)) if is_plain else sift(raw, settings)

    change = None if args.diff is None else change_since(args.diff, settings.root, paths)
    report = check()
    # A checker keeps the last facts of a file that stops parsing, so the past gets one of its own.
    diff = Diff(change, found.files, paths, new_checker(verifies=False), settings) if change else None

    def narrow(report: Report) -> Report:
        return diff.brought(report) if diff else report

    if args.fix or args.patch:
        accepted = settings.derive({"baseline": ""}) if args.write_baseline else settings
        outcome = fix(narrow(apply_baseline(report, accepted)), args, settings)
        if args.patch:
            return print_patch(outcome, report)
        report = check() if outcome.fixed else report
    report = narrow(judge(report, args, settings))
    status = emit(report, args, settings)
    offer_fixes(report, args, settings)
    # Left to the collector, the facts would take a tenth of the run to free as the process exits.
    atexit.register(gc.freeze)
    return status


def _start(paths: list[Path]) -> Path:
    """Paths that lie together in a project are checked with its settings, wherever the command is run."""
    root = find_root(common_folder(paths) or Path.cwd())
    here = find_root(Path.cwd())
    # Packages installed in a virtual environment, or by pyenv, are no part of the repository around them.
    return root if (root / "pyproject.toml").is_file() or is_root(root) and not is_root(here) else here


def _jobs(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
