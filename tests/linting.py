"""Running the static pass on a few files."""

import textwrap
from pathlib import Path

from atomicity_rules.settings import Settings
from atomicity_rules.source.engine import SourceChecker

FIXTURES = Path(__file__).parents[1] / "fixtures" / "rules"


def checker_for(root, use_cache=False, jobs=1, verifies=True, **settings):
    settings = Settings(root=root, cache_dir=root / ".cache", **settings)
    return SourceChecker(settings, use_cache=use_cache, jobs=jobs, verifies=verifies)


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(
            content if isinstance(content, bytes) else textwrap.dedent(content).encode()
        )
    return [root / name for name in files]


def lint(root, files, **settings):
    return checker_for(root, **settings).check(write(root, files))


def warnings(report):
    assert report.problems == []
    return [(f.rule, f.path, f.line) for f in report.findings if f.severity != "note"]
