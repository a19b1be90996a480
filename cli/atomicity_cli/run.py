"""`atomicity run`: run a script or a module as one run, and report on standard error."""

import argparse
import sys
from pathlib import Path

from atomicity_cli import options
from atomicity_harness import accounting
from atomicity_harness.programs import run_program
from atomicity_harness.session import summary
from atomicity_report.model import UserError
from atomicity_rules.releases import how_to_apply
from atomicity_rules.review import sift
from atomicity_rules.settings import MODES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mode", help=f"{', '.join(MODES)}; default: detect")
    parser.add_argument(
        "--source",
        action="append",
        default=[],
        metavar="NAME_OR_PATH",
        help="code to instrument, besides the program; repeatable; default: the project's own code",
    )
    options.add_output_options(parser)
    options.add_gate_options(parser, "error")
    parser.add_argument("-m", dest="module", nargs=argparse.REMAINDER, help="MODULE [ARG...]: run a module")
    parser.add_argument("script", nargs=argparse.REMAINDER, metavar="SCRIPT [ARG...]")


def run(args: argparse.Namespace) -> int:
    command = [*args.module, *args.script] if args.module else args.script
    command = command[1:] if command[:1] == ["--"] else command
    if not command:
        raise UserError("name a SCRIPT, or a module with -m MODULE")
    if not args.module and not Path(command[0]).is_file():
        raise UserError(f"cannot run {command[0]}: no such file")
    settings = options.settings_from(args)
    status, raw = run_program(command, bool(args.module), settings, args.source)
    if raw is None:
        return status
    report = options.judge(sift(raw, settings), args, settings)
    verdict = options.emit(report, args, settings, sys.stderr)
    for line in (
        accounting.describe_modules(raw.stats),
        *accounting.left_out(raw.stats),
        *summary(raw.stats),
        *how_to_apply(report, settings, None, Path.cwd()),
        *raw.stats["notices"],
    ):
        options.tell(line)
    return verdict or status
