"""The `atomicity` command. Only the module of the chosen subcommand is loaded."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

from atomicity_report.formats.view import printable
from atomicity_report.model import UserError

# Each is a module of this package with `configure(parser)` and `run(args) -> int`.
COMMANDS = {
    "check": "find atomicity bugs and deadlocks in source",
    "regions": "show atomic regions, colorcheck sites, exit points and inferred colors",
    "run": "run a script or a module under observation",
    "report": "merge JSON reports, then show, gate or fix their findings",
    "explain": "show a rule's manual, or list the rules",
    "server": "run the language server on standard input and output",
}
_INTERRUPTED = 130


def version() -> str:
    from importlib import metadata

    return metadata.version("pytest-atomicity")


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"atomicity {version()}")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="atomicity",
        description="Finds the lines of threaded Python that must be atomic and are not.",
        epilog="Exit status: 0 when clean, 1 on findings, 2 when the job could not be done.",
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = subparsers.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if arguments[:1] == [name]:
            command = importlib.import_module(f"atomicity_cli.{name}")
            command.configure(subparser)
    args = parser.parse_args(arguments)
    try:
        return int(command.run(args))
    except UserError as error:
        print(f"atomicity: error: {printable(str(error))}", file=sys.stderr)
    except KeyboardInterrupt:
        print("atomicity: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception:
        # Left alone this would exit 1, which means findings.
        sys.excepthook(*sys.exc_info())
        print("atomicity: internal error; this is a bug in atomicity, not in your code", file=sys.stderr)
    return 2
