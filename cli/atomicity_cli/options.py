"""The output and gate options that commands share, and what they do."""

import argparse
import os
import sys
from pathlib import Path
from typing import TextIO

from atomicity_report import formats
from atomicity_report.files import relative_path
from atomicity_report.formats.view import count, printable, summary
from atomicity_report.model import Report
from atomicity_rules.review import apply_baseline, exit_code, update_baseline, view_for
from atomicity_rules.settings import LEVELS, Settings, load_settings


def add_output_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--format", choices=formats.FORMATS, default="text", help="default: text")
    group.add_argument("--output", type=_output, metavar="FILE", help="write here, not to standard output")
    group.add_argument("--show-notes", action="store_true", help="also show harmless races and advice")


def add_gate_options(parser: argparse.ArgumentParser, fail_on: str) -> None:
    group = parser.add_argument_group("gate")
    rules = "rules or families, separated by commas"
    group.add_argument("--select", action="append", metavar="RULES", help=f"report only these {rules}")
    group.add_argument("--ignore", action="append", metavar="RULES", help=f"do not report these {rules}")
    group.add_argument(
        "--fail-on",
        choices=LEVELS,
        metavar="LEVEL",
        help=f"exit 1 on findings at or above this: {', '.join(LEVELS)}; default: {fail_on}",
    )
    group.add_argument("--baseline", type=_path, metavar="FILE", help="accept the findings in this file")
    group.add_argument(
        "--write-baseline", type=_path, metavar="FILE", help="accept today's findings into this file"
    )
    group.add_argument(
        "--config", action="append", default=[], metavar="KEY=VALUE", help="override a setting; repeatable"
    )
    parser.set_defaults(default_fail_on=fail_on)


def settings_from(args: argparse.Namespace, start: Path | None = None) -> Settings:
    """The project's settings under the options above and `--mode`. Their `fail_on` is never None."""
    settings = load_settings(start or Path.cwd(), args.config)
    changes: dict[str, object] = {"fail-on": args.fail_on or settings.fail_on or args.default_fail_on}
    if args.select:
        changes["select"] = ",".join(args.select)
        # What is asked for by name is reported, even if the project ignores it.
        changes["ignore"] = [name for name in settings.ignore if name not in ",".join(args.select).split(",")]
    if args.baseline:
        changes["baseline"] = args.baseline
    if args.show_notes:
        changes["show-notes"] = True
    if getattr(args, "mode", None):
        changes["mode"] = args.mode
    settings = settings.derive(changes, "on the command line")
    if args.ignore:
        ignore = ",".join([*settings.ignore, *args.ignore])
        settings = settings.derive({"ignore": ignore}, "on the command line")
    return settings


def judge(report: Report, args: argparse.Namespace, settings: Settings) -> Report:
    """Apply the baseline to a sifted report, after writing it if that was asked for."""
    if args.write_baseline and report.problems:
        tell("the baseline was not written, because the run is incomplete")
        return report
    if args.write_baseline:
        entries = update_baseline(report, settings, args.write_baseline)
        tell(f"wrote {count(entries, 'entry', 'entries')} to {relative_path(args.write_baseline)}")
        settings = settings.derive({"baseline": args.write_baseline})
    return apply_baseline(report, settings)


def emit(report: Report, args: argparse.Namespace, settings: Settings, stream: TextIO | None = None) -> int:
    """Write the report to `--output`, else to `stream` or standard output. Returns the exit status."""
    fail_on = settings.fail_on or args.default_fail_on
    stream = stream or sys.stdout
    view = view_for(settings, fail_on, color=not args.output and wants_color(stream), cwd=Path.cwd())
    view.can_fix = args.format == "text" and hasattr(args, "fix")
    formats.write(report, args.format, args.output or stream, view)
    if args.output or args.format not in ("text", "github"):
        for problem in report.problems:
            tell(f"problem: {problem}")
    if args.output:
        tell(f"{summary(report, view)} Wrote {relative_path(args.output)}.")
    return exit_code(report, fail_on)


def tell(message: str) -> None:
    """Say something beside the report, where it cannot end up inside it."""
    print(f"atomicity: {printable(message)}", file=sys.stderr)


def wants_color(stream: TextIO) -> bool:
    if os.environ.get("NO_COLOR"):
        return False
    return bool(os.environ.get("FORCE_COLOR")) or stream.isatty() and os.environ.get("TERM") != "dumb"


def _output(text: str) -> Path | None:
    if text.lower().endswith((".py", ".pyi", ".pyw")):
        raise argparse.ArgumentTypeError(f"the report would replace the Python file {text!r}")
    return _path(text)


def _path(text: str) -> Path | None:
    """Absolute at once, since a program under `run` may change the working directory."""
    return None if text == "-" else Path(os.path.abspath(text))
