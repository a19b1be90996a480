"""What every rule is. Subclasses live in `catalog`, one a file, and their docstring is their manual."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar, Literal

from atomicity_report.model import Finding

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project
    from atomicity_rules.harm.answers import Consequence, Words

Family = Literal["atomicity", "locks", "mama", "colorama", "janus", "usage"]


class Rule:
    """The manual's first paragraph is its summary; the rest is Markdown under `##` headings."""

    name: ClassVar[str]
    family: ClassVar[Family]
    # The consequences, as the judge of harm names them, that this rule explains.
    explains: ClassVar[Mapping[Consequence, Words]] = {}

    def check(self, project: Project) -> Iterator[Finding]:
        """Yield what the source alone shows. A rule that needs a run yields nothing."""
        return iter(())
