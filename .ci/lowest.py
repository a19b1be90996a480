"""Prints each dependency that users get, pinned to the lowest release that we declare."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["xdist"]):
    bound = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,[^;]*)?(;.*)?", requirement)
    if bound is None:
        sys.exit(f"pyproject.toml gives no lower bound in {requirement!r}")
    print(f"{bound[1]}=={bound[2]}{bound[4] or ''}")
