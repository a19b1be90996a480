"""`atomicity regions`: each function's candidate atomic regions, colorchecks and exits, and the colors."""

import argparse
import io
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from atomicity_analyzer.colors.census import census
from atomicity_analyzer.colors.overview import colors_in, describe_census
from atomicity_analyzer.outline import FunctionOutline, Span
from atomicity_cli.options import tell
from atomicity_report.files import project_path
from atomicity_report.formats.view import printable
from atomicity_rules.discovery import discover
from atomicity_rules.settings import load_settings
from atomicity_rules.source.engine import SourceChecker
from atomicity_rules.source.wording import lines

VERSION = 1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="*", type=Path, metavar="PATH", help="default: the current folder")
    parser.add_argument("--format", choices=("text", "json"), default="text", help="default: text")
    parser.add_argument(
        "--config", action="append", default=[], metavar="KEY=VALUE", help="override a setting; repeatable"
    )
    parser.add_argument("--no-cache", action="store_true", help="neither read nor write the cache")


def run(args: argparse.Namespace) -> int:
    settings = load_settings(Path.cwd(), args.config)
    found = discover(args.paths or [Path.cwd()], settings)
    checker = SourceChecker(settings, use_cache=not args.no_cache)
    problems = [*found.problems, *checker.check(found.files).problems]
    outlines = {
        project_path(file, settings.root): checker.outline(file)
        for file in found.files
        if checker.is_current(file)
    }
    project = checker.project()
    colors = {module.label: colors_in(project, path) for path, module in project.modules.items()}
    if args.format == "json":
        files = [
            {"path": path, "functions": _plain(functions), "colors": _plain(colors[path])}
            for path, functions in outlines.items()
        ]
        shown = {"version": VERSION, "files": files, "sections": census(project), "problems": problems}
        json.dump(shown, sys.stdout, indent=2)
        print()
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A name that the terminal's encoding lacks is shown escaped.
            sys.stdout.reconfigure(errors="backslashreplace")
        for path, functions in outlines.items():
            for line in (line for function in functions for line in _describe(path, function)):
                print(printable(line))
            for color in colors[path]:
                print(printable(f"{path}:{color.line}: {color}"))
        if (counts := census(project))["sections"]:
            print(describe_census(counts))
        if not any(outlines.values()):
            tell("no functions found")
    for problem in problems:
        tell(problem)
    return 2 if problems else 0


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _plain(part) for name, part in value._asdict().items()}
    return [_plain(part) for part in value] if isinstance(value, list | tuple) else value


def _describe(path: str, function: FunctionOutline) -> Iterator[str]:
    yield f"{path}:{function.first_line}: {function.name}"
    for use in function.accesses:
        verb = "write" if use.writes else "read"
        yield f"  {verb:<11}{use.line}:{use.column}  {use.variable}{_holding(use.locks)}"
    for region in function.regions:
        yield f"  region     {lines(region.first_line, region.last_line)}  {_dependence(region)}"
    for check in function.colorchecks:
        yield f"  colorcheck {check.line}:{check.column}  {check.argument}, for {check.callee}()"
    for exit in function.exits:
        yield f"  exit       {exit.line}:{exit.column}  {exit.kind}"


def _dependence(region: Span) -> str:
    effects = [f"the decision on line {line}" for line in region.decisions]
    effects += dict.fromkeys(f"the write of {write.variable} on line {write.line}" for write in region.writes)
    return f"{region.variable} -> {', '.join(effects)}{_holding(region.locks) or '  [no lock]'}"


def _holding(locks: tuple[str, ...]) -> str:
    return f"  [{', '.join(locks)}]" if locks else ""
