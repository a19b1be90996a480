"""Gives each conflict of a run to the judge of harm, and keeps one finding for each cause."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from atomicity_analyzer.linking.objects import Site
from atomicity_analyzer.steps import WHOLE, Step
from atomicity_model.variables import Access, BrokenIteration
from atomicity_report.model import SEVERITIES, Finding, Fix, Place, Severity
from atomicity_rules.catalog import explanation
from atomicity_rules.harm import harms
from atomicity_rules.harm.answers import Answer, Consequence, Harm
from atomicity_rules.runs.case import Case, Pair, Verdict, holding, lines_text, name_of
from atomicity_rules.runs.chains import point_at
from atomicity_rules.runs.doubts import doubt, is_ordered_by_reads, is_under_one_lock
from atomicity_rules.runs.steps import RunStep, Steps

_EXAMPLES = 6
_SEVERITIES: dict[Answer, Severity] = {Answer.HARMLESS: "note", Answer.HARMFUL: "error"}
# Of two findings with one cause and one severity, the earlier rule's is kept.
_PRECEDENCE = (
    "unguarded-access", "check-then-act", "split-critical-section", "lost-update",
    "mutation-during-iteration", "unsafe-publication", "shared-scratch", "torn-update", "data-race",
)  # fmt: skip


def judge(case: Case) -> list[Verdict]:
    steps, verdicts = Steps(case), dict[object, Verdict]()
    for pair in _examples(case):
        step, remote = steps[pair.access], steps[pair.remote]
        if (pair.by_reads is not None and is_ordered_by_reads(steps, pair)) or is_under_one_lock(
            step, remote
        ):
            continue
        for harm in _harms(step, remote, pair.ordered):
            key = (
                harm.region.opening,
                harm.region.closing,
                harm.consequence,
                harm.answer,
                remote.origin,
                remote.locks,
                _is_witnessed(case, harm),
            )
            if key not in verdicts:
                verdicts[key] = _verdict(case, harm)
        if (
            step.stores
            and step.is_at(remote)
            and pair.is_unlocked
            and not pair.ordered
            and pair.by_reads is None
        ):
            if step.access.site not in verdicts:
                verdicts[step.access.site] = _data_race(case, pair.access, pair.remote)
    return _root_causes(list(verdicts.values()))


def _harms(step: Step, remote: Step, is_forced: bool) -> Iterator[Harm]:
    yield from harms(step, remote, is_forced)
    # A write may conflict with the start of a region and not with its end, which is about another key.
    if not step.writes and remote.writes and step.key is WHOLE and not is_forced:
        for last in step.after()[:_EXAMPLES]:
            if last.variable == step.variable and not last.overlaps(remote):
                yield from (harm for harm in harms(last, remote) if harm.region.first is step)


def _examples(case: Case) -> Iterator[Pair]:
    """A few pairs of each kind: deep in a program, the same two sites conflict under countless stacks."""
    seen: Counter[object] = Counter()
    for pair in case.all_pairs:
        ends = (
            (access.site, access.stack.frames[:3], bool(access.lockset))
            for access in (pair.access, pair.remote)
        )
        key = *ends, pair.ordered, pair.by_reads is None, pair.is_unlocked
        seen[key] += 1
        if seen[key] <= _EXAMPLES:
            yield pair


def _access(step: Step) -> Access:
    assert isinstance(step, RunStep)
    return step.access


def _place(case: Case, site: Site, message: str) -> Place:
    point = point_at(site)
    return (
        case.place(point, message)
        if point
        else Place(case.path(site.function.module.path), site.event.line, 1, message)
    )


def _is_witnessed(case: Case, harm: Harm) -> bool:
    first, last, remote = map(_access, (harm.region.first, harm.region.last, harm.remote))
    if harm.consequence is Consequence.BROKEN_LOOP:
        return BrokenIteration(first.site) in case.trace.events
    between = first.sequence < remote.sequence < last.sequence and remote.task is not first.task
    return between and remote.operation.writes and not first.skipped


def _lines(harm: Harm) -> tuple[int, int]:
    """The statements that a lock must cover: a check with all that it guards, and the reads that follow."""
    region, depth = harm.region, harm.region.link.depth
    sites = [step.chain[depth] for step in (region.first, region.last, *harm.also) if len(step.chain) > depth]
    spans = []
    for site in (site for site in sites if site.function is region.function):
        point = point_at(site)
        statement = point.statement if point else None
        if statement is None:
            spans.append((site.event.line, site.event.end_line))
            continue
        holds_another = any(
            statement.lineno <= e.line <= (statement.end_lineno or 0) and e.line != site.event.line
            for _, e in sites
        )
        is_whole = holds_another or not hasattr(statement, "body") or region.first is region.last
        spans.append((statement.lineno, (statement.end_lineno or 0) if is_whole else site.event.end_line))
    return min(start for start, _ in spans), max(end for _, end in spans)


def _verdict(case: Case, harm: Harm) -> Verdict:
    region, depth = harm.region, harm.region.link.depth
    first, last, remote = map(_access, (region.first, region.last, harm.remote))
    is_witnessed = _is_witnessed(case, harm)
    reason = doubt(case, harm, is_witnessed) if harm.answer is Answer.HARMFUL else ""
    severity = _SEVERITIES.get(Answer.LIKELY if reason else harm.answer, "warning")
    rule, words = explanation(harm)
    name, lines = region.first.name, _lines(harm)
    message = words.about(harm)
    opening, closing = (
        _place(case, region.first.chain[depth], ""),
        _place(case, region.last.chain[depth], f"{words.last} here"),
    )
    is_one_place = (opening.line, opening.column) == (closing.line, closing.column)
    did = (
        f"{words.first} and {words.last}" if is_one_place and region.first is not region.last else words.first
    )
    primary = replace(opening, message=f"{did} here, {holding(first.lockset)}")
    related = [] if is_one_place else [closing]
    for step, verb in ((region.first, words.first), (region.last, words.last)):
        if len(step.chain) > depth + 1:
            related.append(case.place(_access(step).site, f"{verb} here, inside the call"))
    for step in harm.also:
        if step is not region.last:
            related.append(
                case.place(
                    _access(step).site, f"`{step.name}` is {'written' if step.writes else 'read'} here too"
                )
            )
    there = case.place(
        remote.site,
        f"another task {'writes' if harm.remote.writes else 'reads'} it here, {holding(remote.lockset)}",
    )
    if all((there.path, there.line) != (place.path, place.line) for place in (primary, *related)):
        related.append(there)
    fix = case.hold_a_lock(lines, (remote, last, first), frozenset(region.locks))
    function = region.function.qualname
    if region.locks and not remote.lockset and harm.remote.writes and remote.site is not last.site:
        # The region does its part, so the edit belongs at the write that holds no lock.
        fix = case.hold_a_lock((remote.site.line, remote.site.end_line), [last])
        if rule in ("lost-update", "mutation-during-iteration"):
            related = [
                replace(
                    primary,
                    message=f"{'updated' if rule == 'lost-update' else did} here, {holding(region.locks)}",
                )
            ]
            primary = case.place(remote.site, "written here, holding no lock")
            lines, function, name = (
                (remote.site.line, remote.site.end_line),
                harm.remote.origin.function.qualname,
                harm.remote.name,
            )
        else:
            fix = Fix(fix.message.replace(" over ", f" in {case.path(remote.site.path)} too, over ", 1))
        if rule == "lost-update":
            rule, message = (
                "unguarded-access",
                f"`{name}` is written without the lock under which another thread updates it",
            )
    elif words.advice:
        fix = Fix(f"{fix.message}, or {words.advice}" if words.locks else words.advice)
    # A conflict needs a write: where the other task only checked, this task's is shown.
    shown = (
        first
        if harm.remote.writes or region.first.writes
        else last
        if region.last.writes
        else next((_access(s) for s in harm.also if s.writes), last)
    )
    stacks = (case.stack_of(shown), case.stack_of(remote))
    finding = case.finding(
        rule, severity, message, name, primary, function=function, region=lines, related=tuple(related),
        notes=(reason,) if reason else (), stacks=stacks[::-1] if rule == "unguarded-access" else stacks,
        fix=fix, witnessed=is_witnessed,
    )  # fmt: skip
    decided = region.decided if region.guard and severity != "note" else []
    covers = tuple(_access(step) for step in (*harm.also, *decided) if step.writes or step in harm.also)
    return Verdict(finding, first.variable, (first, last, remote), covers)


def _data_race(case: Case, write: Access, remote: Access) -> Verdict:
    """Any other pair of unordered accesses. Each is atomic in Python, so this is only a note."""
    name, verb = name_of(write), "written" if remote.operation.writes else "read"
    finding = case.finding(
        "data-race",
        "note",
        f"`{name}` is written and {verb} by different threads in no fixed order; each access is atomic",
        name,
        case.place(write.site, f"written here, {holding(write.lockset)}"),
        related=(case.place(remote.site, f"{verb} here, {holding(remote.lockset)}"),),
        stacks=(case.stack_of(write), case.stack_of(remote)),
    )
    return Verdict(finding, write.variable, (write, write, remote))


def _root_causes(verdicts: list[Verdict]) -> list[Verdict]:
    kept: list[Verdict] = []
    for verdict in sorted(verdicts, key=_precedence):
        same = next((other for other in kept if _explains(other, verdict)), None)
        if same is None:
            kept.append(verdict)
        elif _is_more(same, verdict) and same.finding.variable != verdict.finding.variable:
            same.finding = _with_more(same.finding, verdict.finding)
        elif "witnessed" in verdict.finding.evidence and same.variable.summary is verdict.variable.summary:
            same.finding = replace(
                same.finding, evidence=tuple(sorted({*same.finding.evidence, "witnessed"}))
            )
    return kept


def _precedence(verdict: Verdict) -> tuple[object, ...]:
    """A check that guards other findings' code comes first, since its fix is theirs too."""
    finding = verdict.finding
    start, end = finding.region or (0, 0)
    length = end - start if finding.rule == "check-then-act" else 0
    rank = _PRECEDENCE.index(finding.rule)
    return (
        -SEVERITIES.index(finding.severity),
        rank,
        -length,
        "witnessed" not in finding.evidence,
        start,
        -end,
    )


def _is_more(kept: Verdict, other: Verdict) -> bool:
    """One object that holds a call's state, or one function that skips a lock, has one fault."""
    mine, theirs = kept.finding, other.finding
    if mine.rule == theirs.rule == "shared-scratch":
        return kept.variable.shadow is other.variable.shadow
    unlocked, remote = kept.accesses[2], other.accesses[2]
    is_same_call = unlocked.stack.frames[0].code is remote.stack.frames[0].code and not remote.lockset
    return mine.rule == theirs.rule == "unguarded-access" and is_same_call


def _with_more(finding: Finding, other: Finding) -> Finding:
    shown = {(finding.path, finding.line), *((place.path, place.line) for place in finding.related)}
    if (other.path, other.line) in shown:
        return finding
    place = Place(other.path, other.line, other.column, f"likewise `{other.variable}`", other.end_column)
    finding = replace(finding, related=(*finding.related, place))
    if finding.rule != "unguarded-access" or not (finding.region and other.region and finding.fix):
        return finding
    lines = min(*finding.region, *other.region), max(*finding.region, *other.region)
    advice = finding.fix.message.replace(lines_text(finding.region), lines_text(lines), 1)
    return replace(finding, region=lines, fix=Fix(advice))


def _explains(kept: Verdict, other: Verdict) -> bool:
    mine, theirs = kept.finding, other.finding
    same_variable = mine.variable == theirs.variable or kept.variable.summary is other.variable.summary
    if theirs.rule == "data-race":
        return same_variable or any(
            access.variable is other.variable for access in (*kept.accesses, *kept.covers)
        )
    if _is_more(kept, other):
        return True
    if mine.rule == "unguarded-access":  # whatever else goes wrong with the writes of that function
        code, (first, _, remote) = kept.accesses[2].stack.frames[0].code, other.accesses
        for unlocked, locked in ((remote, first), (first, remote)):
            if (
                unlocked.stack.frames[0].code is code
                and not unlocked.lockset
                and locked.lockset & kept.accesses[1].lockset
            ):
                return True
    if theirs.rule != "lost-update" and other.accesses[1].site in {access.site for access in kept.covers}:
        return True
    if mine.path != theirs.path or mine.region is None or theirs.region is None:
        return False
    overlap = mine.region[0] <= theirs.region[1] and theirs.region[0] <= mine.region[1]
    inside_guard = mine.rule == "check-then-act" and mine.region[0] <= theirs.line <= mine.region[1]
    return (overlap and (same_variable or theirs.rule == "torn-update")) or (
        inside_guard and mine.severity != "note"
    )
