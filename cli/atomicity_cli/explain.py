"""`atomicity explain`: a rule's manual, or the list of rules."""

import argparse
import sys

from atomicity_cli.options import wants_color
from atomicity_report.model import UserError
from atomicity_rules.manual import FAMILIES, manuals
from atomicity_rules.settings import unknown


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rule", nargs="?", metavar="RULE", help="a rule or a family; default: list all rules")


def run(args: argparse.Namespace) -> int:
    if args.rule is None or args.rule in FAMILIES:
        print(_listing([args.rule] if args.rule else list(FAMILIES)))
        return 0
    if args.rule not in manuals():
        raise UserError(unknown("rule", args.rule, manuals()))
    page = f"# {args.rule}\n\n{manuals()[args.rule].markdown}"
    if wants_color(sys.stdout):
        from rich.console import Console
        from rich.markdown import Markdown

        Console().print(Markdown(page))
    else:
        print(page)
    return 0


def _listing(families: list[str]) -> str:
    width = max(map(len, manuals()))
    blocks = []
    for family in families:
        rows = [f"  {name:{width}}  {m.summary}" for name, m in manuals().items() if m.family == family]
        if rows:
            blocks.append("\n".join([family, *rows]))
    return "\n\n".join([*blocks, "`atomicity explain RULE` shows a rule's manual."])
