"""Turning the analyzer's records into the parts of a finding."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from atomicity_analyzer.linking.objects import Access, CallChain, Hold, Lock, Site
from atomicity_analyzer.refs import show
from atomicity_analyzer.sharing.roles import Reason
from atomicity_report.model import Finding, Fix, Place, Severity, Stack, Wait

if TYPE_CHECKING:
    from atomicity_rules.rule import Rule


def place(site: Site, message: str = "") -> Place:
    function, event = site
    end = event.end_column if event.end_line == event.line else 0
    return Place(function.module.path, event.line, event.column, message, end)


def along(chain: CallChain, message: str) -> list[Place]:
    """The places of a chain of calls, with `message` at its end."""
    calls = [
        place(site, f"calls {callee.function.name}()") for site, callee in zip(chain, chain[1:], strict=False)
    ]
    return [*calls, place(chain[-1], message)]


def stack(chain: CallChain, held: Lock) -> Stack:
    """A chain of calls that is made holding a lock, innermost first."""
    frames = tuple(place(site, site.function.qualname) for site in reversed(chain))
    return Stack(title=f"{chain[0].function.qualname}()", frames=frames, locks=(str(held),))


def where(site: Site) -> str:
    return f"{site.function.module.label}:{site.event.line}"


def lines(first: int, last: int) -> str:
    return f"line {first}" if first == last else f"lines {first}-{last}"


def span(*accesses: Access) -> tuple[int, int]:
    return min(a.event.line for a in accesses), max(a.event.end_line for a in accesses)


def spelled(access: Access) -> str:
    """The variable as the reader sees it on that line, or by its full name if a call hides it."""
    visible = len(access.chain) == 1 and access.place[0][0] in "pcg"
    return show(access.place) if visible else str(access.variable)


def holding(holds: Iterable[Hold | Lock]) -> str:
    names = sorted({f"`{each.spelling if isinstance(each, Hold) else each}`" for each in holds})
    return "holding " + (" and ".join(names) or "no lock")


def did(access: Access, verb: str) -> str:
    """Such as "read here" or "read in get()"."""
    return f"{verb} here" if len(access.chain) == 1 else f"{verb} in {access.origin.function.name}()"


def finding(
    rule: Rule,
    site: Site,
    message: str,
    *,
    variable: object,
    label: str,
    severity: Severity = "warning",
    region: tuple[int, int] | None = None,
    related: Iterable[Place] = (),
    reason: Reason | None = None,
    notes: Iterable[str] = (),
    cycle: Iterable[Wait] = (),
    stacks: Iterable[Stack] = (),
    fix: Fix | None = None,
) -> Finding:
    at, notes = place(site), list(notes)
    if reason is not None:
        notes[:0] = map("{}: {}".format, ("one role", "the other"), reason.roles)
        notes[:0] = [f"shared: {reason}"] if reason.text else []
        if reason.doubt and severity != "note":
            severity = "note"
            notes.append(f"only a note: {reason.doubt}")
    others = {(p.path, p.line, p.column): p for p in reversed(list(related))}
    others.pop((at.path, at.line, at.column), None)
    return Finding(
        rule=rule.name,
        severity=severity,
        evidence=("static",),
        message=message,
        variable=str(variable),
        path=at.path,
        line=at.line,
        column=at.column,
        end_column=at.end_column,
        label=label,
        function=site.function.qualname,
        region=region,
        related=tuple(reversed(others.values())),
        notes=tuple(notes),
        cycle=tuple(cycle),
        stacks=tuple(stacks),
        fix=fix,
    )
