"""The fix options, which `check` and `report` share."""

import argparse
import difflib
import re
import sys

from atomicity_cli.options import tell
from atomicity_report.formats.releases import is_release
from atomicity_report.formats.view import count, printable
from atomicity_report.model import Finding, Report, UserError
from atomicity_rules.fixes import Outcome, apply_fixes
from atomicity_rules.review import view_for
from atomicity_rules.settings import Settings

_LINE = re.compile(r"[^\n]*\n|[^\n]+")


def add_fix_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fixes")
    either = group.add_mutually_exclusive_group()
    either.add_argument("--fix", action="store_true", help="apply the fixes of the findings that are shown")
    either.add_argument(
        "--patch", action="store_true", help="print those fixes as a diff, and change no file"
    )
    group.add_argument(
        "--unsafe-fixes",
        action="store_true",
        help="with --fix or --patch, also those that add a lock, reorder code or remove a comment",
    )


def require_fix(args: argparse.Namespace) -> None:
    if args.unsafe_fixes and not (args.fix or args.patch):
        raise UserError("--unsafe-fixes does nothing without --fix or --patch")
    if args.patch and (args.output or args.write_baseline or args.format != "text"):
        raise UserError("--patch prints no report, so it takes no --format, --output or --write-baseline")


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


def fix(report: Report, args: argparse.Namespace, settings: Settings) -> Outcome:
    """Apply what a run without `--fix` announces, and nothing that those edits uncover."""
    outcome = apply_fixes(shown(report, settings), settings.root, unsafe=args.unsafe_fixes, write=args.fix)
    verb, past = ("did not", "fixed") if args.fix else ("would not", "would fix")
    for finding, reason in outcome.refused:
        tell(f"{verb} fix {finding.rule} at {finding.path}:{finding.line}: {reason}")
    where = f"{count(len(outcome.fixed), 'finding')} in {count(len(outcome.before), 'file')}"
    tell(f"{past} {where if outcome.fixed else 'nothing'}")
    return outcome


def print_patch(outcome: Outcome, report: Report) -> int:
    """A diff that `git apply` takes at the project's root. The exit status is 1 if it is not empty."""
    sys.stdout.flush()
    for path, text in outcome.after.items():
        encoding = outcome.encodings[path]
        mark = "\ufeff" if encoding == "utf-8-sig" else ""
        old, new = (_LINE.findall(mark + each) for each in (outcome.before[path], text))
        lines = difflib.unified_diff(old, new, f"a/{path}", f"b/{path}")
        diff = "".join(
            line if line[-1] == "\n" else f"{line}\n\\ No newline at end of file\n" for line in lines
        )
        if sys.stdout.isatty():
            print("\n".join(printable(line.expandtabs()) for line in diff.splitlines()))
        else:
            sys.stdout.buffer.write(diff.encode(encoding.removesuffix("-sig"), "surrogateescape"))
    for problem in report.problems:
        tell(f"problem: {problem}")
    return 2 if report.problems else int(bool(outcome.after))


def offer_fixes(report: Report, args: argparse.Namespace, settings: Settings) -> None:
    if args.format != "text" or args.unsafe_fixes:
        return
    findings = shown(report, settings)
    safe, every = (
        len(apply_fixes(findings, settings.root, unsafe=unsafe, write=False).fixed)
        for unsafe in (False, True)
    )
    unsafe = every - safe
    offers = [f"--fix would fix {safe}"] if safe and not args.fix else []
    offers += [f"--fix --unsafe-fixes would fix {unsafe}{' more' if offers else ''}"] if unsafe > 0 else []
    if offers:
        tell("; ".join(offers))
