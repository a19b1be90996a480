"""The fix options, which `check` and `report` share."""

import argparse
from collections.abc import Iterable

from atomicity_cli.options import tell
from atomicity_report.formats.releases import is_release
from atomicity_report.formats.view import count
from atomicity_report.model import Finding, Report, UserError
from atomicity_rules.fixes import is_fixable
from atomicity_rules.review import view_for
from atomicity_rules.settings import Settings


def add_fix_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fixes")
    group.add_argument("--fix", action="store_true", help="apply the fixes of the findings that are shown")
    group.add_argument(
        "--unsafe-fixes",
        action="store_true",
        help="with --fix, also those that add a lock or remove a comment",
    )


def require_fix(args: argparse.Namespace) -> None:
    if args.unsafe_fixes and not args.fix:
        raise UserError("--unsafe-fixes does nothing without --fix")


def shown(report: Report, settings: Settings) -> list[Finding]:
    """Fixes change only what the user would have been shown: no hidden note, nothing in the baseline.

    The exception is Colorama's inferred colors, which are notes and which `--fix` is asked to write down.
    MAMA's suggestions are shown in their table, whatever their severity.
    """
    visible = view_for(settings, settings.fail_on or "error").visible(report)
    inferred = [
        finding for finding in report.findings if finding.rule == "uncolored-shared" or is_release(finding)
    ]
    return visible + [finding for finding in inferred if finding not in visible]


def tell_fixed(fixed: int, files: int, refused: Iterable[tuple[Finding, str]]) -> None:
    for finding, reason in refused:
        tell(f"did not fix {finding.rule} at {finding.path}:{finding.line}: {reason}")
    tell(f"fixed {count(fixed, 'finding')} in {count(files, 'file')}" if fixed else "fixed nothing")


def offer_fixes(report: Report, args: argparse.Namespace, settings: Settings) -> None:
    if args.format != "text" or args.unsafe_fixes:
        return
    findings = shown(report, settings)
    safe = sum(is_fixable(finding, unsafe=False) for finding in findings)
    unsafe = sum(is_fixable(finding, unsafe=True) for finding in findings) - safe
    offers = [f"--fix would fix {safe}"] if safe and not args.fix else []
    offers += [f"--fix --unsafe-fixes would fix {unsafe}{' more' if offers else ''}"] if unsafe else []
    if offers:
        tell("; ".join(offers))
