"""`atomicity report`: merge JSON reports, then show, gate or fix their findings."""

import argparse
from dataclasses import replace
from pathlib import Path

from atomicity_cli.diff import Diff, add_diff_option
from atomicity_cli.fixing import add_fix_options, fix, offer_fixes, print_patch, require_fix
from atomicity_cli.git import change_since
from atomicity_cli.options import add_gate_options, add_output_options, emit, judge, settings_from, tell
from atomicity_report.files import Sources
from atomicity_report.merge import merge
from atomicity_report.model import Report
from atomicity_report.storage import read_report
from atomicity_rules.discovery import discover
from atomicity_rules.review import sift
from atomicity_rules.settings import Settings
from atomicity_rules.tracking import follower


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="a report in JSON")
    add_diff_option(parser)
    add_output_options(parser)
    add_gate_options(parser, "error")
    add_fix_options(parser)


def run(args: argparse.Namespace) -> int:
    require_fix(args)
    settings = settings_from(args)
    merged = merge(read_report(path) for path in dict.fromkeys(args.files))
    report = judge(sift(merged, settings, unused=False), args, settings)
    if args.diff is not None:
        report = _diff(args.diff, report, settings).brought(report)
    if args.patch:
        return print_patch(fix(report, args, settings), report)
    if args.fix:
        report = _fix(report, args, settings)
    status = emit(report, args, settings)
    offer_fixes(report, args, settings)
    return status


def _diff(ref: str, report: Report, settings: Settings) -> Diff:
    from atomicity_rules.source.engine import SourceChecker

    change = change_since(ref, settings.root)
    mode = next((mode for mode in report.scope.modes if mode != "detect"), settings.mode)
    settings = settings.derive({"mode": mode}, "the report")
    files = discover([settings.root], settings).files
    return Diff(change, files, [settings.root], SourceChecker(settings, verifies=False), settings)


def _fix(report: Report, args: argparse.Namespace, settings: Settings) -> Report:
    """The report without what was fixed, and with the rest at the lines where the fixes left it."""
    outcome = fix(report, args, settings)
    if outcome.fixed:
        tell("run the tests again to confirm the fixes")
    follow = follower(Sources(settings.root, outcome.before), Sources(settings.root))
    return replace(report, findings=[follow(f) for f in report.findings if f not in outcome.fixed])
