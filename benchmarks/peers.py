"""Installs the packages that benchmarks compare with, each release once, into the user's cache folder."""

import os
import subprocess
import sys
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "atomicity-linter"
PYLINT = "pylint==4.2.0"


def install(release: str, *options: str) -> Path:
    folder = CACHE / sys.implementation.cache_tag / release
    if not folder.exists():
        partial = folder.with_name(f"{folder.name}.partial")
        pip = [sys.executable, "-m", "pip", "install", "-q", "--upgrade", "--target", partial]
        subprocess.run([*pip, *options, release], check=True)
        partial.rename(folder)
    return folder
