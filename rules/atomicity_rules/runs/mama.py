"""The MAMA family: its unsafe deadlocks and its serialization, each with the annotation that ends it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from atomicity_model.mama import Break, Contention, Serialization
from atomicity_report.formats.releases import seconds_key
from atomicity_report.formats.view import count
from atomicity_report.model import Finding, Fix, Severity, Stack, Wait
from atomicity_rules.runs.annotating import annotation
from atomicity_rules.runs.case import Case, Verdict, name_at
from atomicity_rules.runs.locks.wording import innermost, others

TITLE = "MAMA"
_MOST_SERIALIZATIONS = 3
_MOST_NAMED = 10
# The seconds of waiting in one run from which a serialization is worth an edit.
_WORTH_AN_EDIT = 0.05
_STALLS = {
    "cycle": "tasks each hold a variable that the next one needs: {names}",
    "polling": "a task keeps {names} while it polls, and the task that would end the polling needs it",
    "blocked": "a task keeps {names} while it is blocked outside Python, and another needs it",
    "stalled": "a task keeps {names} and does not end, and another needs it",
    "napping": "a test keeps {names} while it sleeps, and a task that it gives time to needs it",
    "slow": "a task keeps {names} for long, and another needs it",
    "signalled": "a task keeps {names} after it has synchronized and gone on, and another needs it",
    "lock": "a task keeps {names}, and one of the program's own locks lets another go first",
    "idle": "an event loop keeps {names} while it is idle, and another task needs it",
    "event loop": "a task keeps {names}, and an event loop, which must not block, needs it",
    "downgrade": "{names} looked written once, so readers went ahead, and its writer came to depend on them",
}
_SYNCHRONIZATION = ("locks", "elided", "wait", "notify", "run", "join", "barrier", "queue", "future")


def _named(edge: Contention) -> Contention:
    return replace(edge, name=name_at(edge.variable, edge.last_site))


def judge(case: Case, verdicts: Sequence[Verdict]) -> Iterator[Finding]:
    for event in case.trace.events:
        if isinstance(event, Break):
            event = replace(event, contentions=tuple(map(_named, event.contentions)))
            yield _upgrade(case, event, verdicts) if event.cause == "upgrade" else _liveness(case, event)
    totals = [event for event in case.trace.events if isinstance(event, Serialization)]
    # Where a lock was taken away, the finding about that suggests the release already.
    broken = {event.contentions[0].last_site for event in case.trace.events if isinstance(event, Break)}
    totals = [total for total in totals if total.longest.last_site not in broken]
    for total in sorted(totals, key=lambda total: -total.seconds)[:_MOST_SERIALIZATIONS]:
        yield _serialization(case, total)


def _severity(case: Case, broken: Break) -> Severity:
    """What a test keeps around its calls of the code under test is not worth an annotation."""
    if not broken.is_serious or broken.managed or broken.raised:
        return "warning" if broken.is_serious else "note"
    stacks = (broken.holder_stack, *(edge.stack for edge in broken.contentions))
    paths = {frame.path for stack in stacks if stack for frame in stack.frames}
    is_around = any(path in case.trace.modules and path not in case.test_paths for path in paths)
    return "note" if is_around and broken.contentions[0].last_site.path in case.test_paths else "warning"


def _upgrade(case: Case, broken: Break, verdicts: Sequence[Verdict]) -> Finding:
    first = min(broken.contentions, key=lambda edge: (edge.first_site.path, edge.first_site.line))
    judged = {
        verdict.finding.severity for verdict in verdicts if verdict.variable.summary is first.variable.summary
    }
    rules = {
        verdict.finding.rule for verdict in verdicts if verdict.variable.summary is first.variable.summary
    }
    # A cache that two tasks may both fill is no worse off for the break.
    is_harmless = judged == {"note"} and rules != {"data-race"}
    severity: Severity = "note" if is_harmless else _severity(case, broken)
    advice, edits = annotation(case, "acquire", first.first_site, first.scope)
    primary = case.place(first.first_site, "takes the read lock here")
    return case.finding(
        "upgrade-deadlock",
        severity,
        f"two tasks both read {first.name} and then both need to write it, so MAMA cannot keep both atomic",
        first.name,
        primary,
        related=others(
            primary, *(case.place(edge.site, "needs the write lock here") for edge in broken.contentions)
        ),
        fix=Fix(f"{advice}, to take the write lock from the start", edits),
        **_details(case, broken),
    )


def _liveness(case: Case, broken: Break) -> Finding:
    first = broken.contentions[0]
    names = ", ".join(dict.fromkeys(edge.name for edge in broken.contentions))
    advice, edits = annotation(case, "release", first.last_site, first.scope)
    primary = case.place(first.last_site, "last used here, and kept locked")
    standing = innermost(case, broken.holder_stack, "its holder was here")
    waiting = (
        case.place(edge.site, f"{edge.waiter.name} waits here for {edge.name}") for edge in broken.contentions
    )
    return case.finding(
        "liveness-deadlock",
        _severity(case, broken),
        "under MAMA " + _STALLS[broken.cause].format(names=names),
        first.name,
        primary,
        related=others(primary, *waiting, standing),
        fix=Fix(f"if other tasks may use it from there on, {advice}", edits),
        **_details(case, broken),
    )


def _details(case: Case, broken: Break) -> dict[str, Any]:
    edges = broken.contentions
    stacks: list[Stack] = [case.stack(edge.waiter, f"waits for {edge.name}", edge.stack) for edge in edges]
    if broken.holder_stack is not None:
        stacks.append(case.stack(edges[0].holder, f"holds {edges[0].name}", broken.holder_stack))
    held = {edge.holder: edge.name for edge in edges}
    cycle = [
        Wait(edge.waiter.name, held[edge.waiter], edge.name, case.place(edge.site))
        for edge in edges
        if edge.waiter in held
    ]
    outcome = (
        "MAMA raised DeadlockError"
        if broken.raised
        else "MAMA broke atomicity here so that the run could go on"
    )
    return {"stacks": tuple(stacks), "cycle": tuple(cycle), "notes": (outcome,), "witnessed": True}


def _serialization(case: Case, total: Serialization) -> Finding:
    edge = _named(total.longest)
    verb = "downgrade" if edge.holds_write and not edge.wants_write else "release"
    advice, edits = annotation(case, verb, edge.last_site, edge.scope)
    edits = edits if total.elapsed >= _WORTH_AN_EDIT else ()
    primary = case.place(edge.last_site, "last used here, and kept locked until the task ends")
    return case.finding(
        "serialization",
        "note",
        f"under MAMA tasks take turns on {edge.name}",
        edge.name,
        primary,
        related=others(primary, case.place(edge.site, "others wait here")),
        notes=(f"tasks waited {total.waits} time(s) for it, {total.seconds * 1000:.0f} ms in all",),
        # Unsafe, since nothing forces it: it trades atomicity for speed.
        fix=Fix(f"if other tasks may use it from there on, {advice}", edits, unsafe=True),
        witnessed=True,
    )


def statistics(case: Case, test: str) -> dict[str, Any]:
    """The run's counts, in the shape of the paper's Tables 1 and 2. Places are listed so that runs add up."""
    trace = case.trace
    counts = {**trace.counts, "locks": trace.lock_uses}

    def row(kind: str) -> dict[str, Any]:
        places = sorted(f"{case.path(path)}:{line}" for path, line in trace.places.get(kind, ()))
        return {"places": places, "dynamic": counts.get(kind, 0)}

    waited: defaultdict[str, float] = defaultdict(float)
    for total in (event for event in trace.events if isinstance(event, Serialization)):
        site = total.longest.last_site
        waited[seconds_key(case.path(site.path), site.line)] += round(total.elapsed, 4)
    broken = trace.disengaged or any(isinstance(event, Break) and not event.raised for event in trace.events)
    return {
        "synchronization": {kind: row(kind) for kind in _SYNCHRONIZATION},
        "deadlocks": {
            "safe": counts.get("safe", 0),
            "liveness": row("liveness"),
            "performance": row("performance"),
        },
        "waited": dict(waited),
        "atomicity_broken_in": [test] if broken else [],
    }


def summary(stats: dict[str, Any]) -> Iterator[str]:
    def cell(row: dict[str, Any]) -> str:
        return (
            f"{row['dynamic']} at {count(len(row['places']), 'place', 'places')}" if row["dynamic"] else "0"
        )

    used = [f"{kind} {cell(row)}" for kind, row in stats["synchronization"].items() if row["dynamic"]]
    deadlocks = stats["deadlocks"]
    yield f"the program's own synchronization: {', '.join(used) or 'none'}"
    yield (
        f"MAMA's locks changed hands: safely {deadlocks['safe']}, "
        f"for liveness {cell(deadlocks['liveness'])}, for performance {cell(deadlocks['performance'])}"
    )
    if broken := stats["atomicity_broken_in"]:
        more = f", and {len(broken) - _MOST_NAMED} more" if len(broken) > _MOST_NAMED else ""
        yield f"MAMA had to break atomicity in: {', '.join(broken[:_MOST_NAMED])}{more}"
