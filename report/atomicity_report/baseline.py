"""Fingerprints, and the baseline: the findings that a project has accepted for now."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from atomicity_report.files import Sources, portable_name, write_atomically
from atomicity_report.merge import kin, short_name
from atomicity_report.model import EVIDENCE, Entry, Finding, UserError
from atomicity_report.storage import Damaged, dump_document, from_data, read_document

_INSTALL_FOLDER = re.compile(r".*/(site|dist)-packages/")
# Enough to tell that an entry is stale, while a widely tested bug does not swell the file.
_TESTS_KEPT = 3


def with_fingerprints(findings: Iterable[Finding], sources: Sources) -> list[Finding]:
    """Give each finding that lacks one a fingerprint, and the name of its function.

    A fingerprint is two hashes. The first covers the file. The second covers the rule, the function,
    the variable and the statement without its layout, so it also holds when the file is renamed.
    """
    seen: Counter[str] = Counter()
    result = []
    for finding in findings:
        if not finding.fingerprint:
            outline = sources.outline(finding.path)
            statement = outline.at(finding.line, finding.column)
            scope, code, repeat = finding.function, "", 0
            if statement:
                scope, code = statement.scope, statement.code
                repeat = [other for other in outline.in_scope(scope) if other.code == code].index(statement)
            fingerprint = _digest(_portable(finding.path))[:8]
            fingerprint += _digest(finding.rule, scope, short_name(finding.variable), code, repeat)[:16]
            seen[fingerprint] += 1
            if seen[fingerprint] > 1:
                fingerprint += f"-{seen[fingerprint]}"
            finding = replace(finding, fingerprint=fingerprint, function=finding.function or scope)
        result.append(finding)
    return result


def entry_for(finding: Finding) -> Entry:
    return Entry(
        finding.fingerprint,
        finding.rule,
        _portable(finding.path),
        finding.function,
        finding.variable,
        finding.evidence,
        finding.tests[:_TESTS_KEPT],
    )


@dataclass
class Comparison:
    new: list[Finding]
    matched: list[tuple[Finding, Entry]]
    unmatched: list[Entry]


def compare(findings: Sequence[Finding], entries: Sequence[Entry], gone: Callable[[str], bool]) -> Comparison:
    """Pair findings with entries, one to one, so that one more finding of an old kind is still new.

    `gone` tells whether a path no longer exists; only the entries of such a file can move to another.
    """

    def place(entry: Entry) -> tuple[str, ...]:
        return entry.path, entry.function.replace("<locals>.", ""), short_name(entry.variable)

    unmatched = dict(enumerate(entries))
    waiting = dict(enumerate(map(entry_for, findings)))
    pairs: dict[int, Entry] = {}

    def pair(key: Callable[[Entry], object], allowed: Callable[[Entry, Entry], bool]) -> None:
        candidates = defaultdict(list)
        for number, entry in unmatched.items():
            candidates[key(entry)].append(number)
        for index, found in list(waiting.items()):
            for number in candidates[key(found)]:
                if number in unmatched and allowed(unmatched[number], found):
                    pairs[index] = unmatched.pop(number)
                    del waiting[index]
                    break

    pair(lambda entry: entry.fingerprint, lambda old, new: True)
    # The file was renamed.
    pair(lambda entry: entry.fingerprint[8:], lambda old, new: gone(old.path))
    # The statement was edited, and is as wrong as it was.
    pair(lambda entry: (entry.rule, place(entry)), lambda old, new: True)
    # The other pass saw it, or another release did, and may call it by another rule.
    pair(lambda entry: (kin(entry.rule), place(entry)), lambda old, new: True)
    return Comparison(
        new=[findings[index] for index in waiting],
        matched=[(findings[index], entry) for index, entry in sorted(pairs.items())],
        unmatched=list(unmatched.values()),
    )


def refreshed(finding: Finding, entry: Entry) -> Entry:
    """The entry for a finding that `entry` matched, remembering what other passes saw."""
    evidence = tuple(kind for kind in EVIDENCE if kind in finding.evidence or kind in entry.evidence)
    # The source names a bug the same way every time, so runs do not rename what it found.
    keep = "static" in entry.evidence and "static" not in finding.evidence
    fresh = entry_for(finding)
    return replace(entry if keep else fresh, evidence=evidence, tests=fresh.tests or entry.tests)


def read_baseline(path: Path) -> list[Entry]:
    if not path.exists():
        raise UserError(f"the baseline {path} does not exist; create it with --write-baseline")
    try:
        return from_data(list[Entry], read_document(path, "baseline", "entries")["entries"], "entries")
    except Damaged as error:
        raise UserError(f"the baseline {path} is damaged: {error}") from None


def write_baseline(entries: Iterable[Entry], path: Path) -> None:
    ordered = sorted(entries, key=lambda entry: (entry.path, entry.function, entry.rule, entry.fingerprint))
    write_atomically(path, dump_document({"entries": ordered}).encode())


def _portable(path: str) -> str:
    """An installed package lies elsewhere on every machine."""
    return _INSTALL_FOLDER.sub("site-packages/", portable_name(path))


def _digest(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode("utf-8", "backslashreplace")).hexdigest()
