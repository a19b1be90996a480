"""Write the pages that come from the code: the rules' manuals and the table of settings.

Run `python docs/generate.py` after changing a rule's docstring or a setting.
"""

import json
from pathlib import Path

from atomicity_rules.catalog import all_rules
from atomicity_rules.manual import FAMILIES, manuals
from atomicity_rules.rule import Rule
from atomicity_rules.settings import MODES, TABLE

DOCS = Path(__file__).parent
NOTICE = "<!-- Written by docs/generate.py; edit the code that it reads. -->"
TITLES = {"mama": "MAMA", "janus": "JANUS"}


def pages() -> dict[Path, str]:
    result = {DOCS / "rules.md": _index(), DOCS / "settings.md": _settings()}
    for name, manual in manuals().items():
        footer = f"[All rules](../rules.md#{manual.family})"
        result[DOCS / "rules" / f"{name}.md"] = f"{NOTICE}\n# {name}\n\n{manual.markdown}\n\n{footer}\n"
    return result


def _index() -> str:
    lines = [NOTICE, "# Rules", ""]
    lines += [
        "`atomicity explain RULE` shows the same manuals in a terminal. A family's name, in lower case,",
        "stands for all its rules in [settings](settings.md) and comments. *Source* marks the rules that",
        "`atomicity check` can report without a test run.",
    ]
    for family in FAMILIES:
        lines += ["", f"## {TITLES.get(family, family.title())}", ""]
        if family in MODES:
            lines += [f"On in the `{family}` mode.", ""]
        lines += ["| Rule | Source | Reports |", "|---|---|---|"]
        for name, manual in manuals().items():
            if manual.family == family:
                source = type(all_rules()[name]).check is not Rule.check or family == "usage"
                lines.append(_row(f"[{name}](rules/{name}.md)", "yes" if source else "", manual.summary))
    return "\n".join(lines) + "\n"


def _settings() -> str:
    """The prose above the notice is written by hand; the table below it is replaced."""
    prose = (DOCS / "settings.md").read_text("utf-8").partition(NOTICE)[0]
    lines = [NOTICE, "", "| Setting | Default | Meaning |", "|---|---|---|"]
    for key, setting in TABLE.items():
        default = "unset" if setting.default is None else f"`{json.dumps(setting.default)}`"
        choices = ", ".join(f"`{choice}`" for choice in setting.choices)
        lines.append(_row(f"`{key}`", default, setting.description + (choices and f" Values: {choices}.")))
    return prose + "\n".join(lines) + "\n"


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


if __name__ == "__main__":
    written = pages()
    (DOCS / "rules").mkdir(exist_ok=True)
    for obsolete in set((DOCS / "rules").glob("*.md")) - written.keys():
        obsolete.unlink()
    for path, text in written.items():
        path.write_text(text, "utf-8", newline="\n")
