"""An edit is offered only once the repaired source has been analysed, and found better."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from atomicity_report.model import Finding, Fix
from atomicity_rules.catalog import all_rules
from atomicity_rules.fixes import plan_fixes

# The findings of the project when some files have these texts.
Recheck = Callable[[Mapping[str, str]], list[Finding]]

# Edits are tried many at once. One that overlaps another, or is under suspicion, waits for a later trial.
_MAX_TRIALS = 4


def needs_verifying(finding: Finding) -> bool:
    """Annotations for a policy are comments, which change nothing until that policy runs."""
    has_edits = finding.fix is not None and bool(finding.fix.edits)
    return has_edits and "static" in finding.evidence and _family(finding) in ("atomicity", "locks")


def verified(
    chosen: Sequence[Finding], before: Sequence[Finding], texts: Mapping[str, str], recheck: Recheck
) -> list[Finding]:
    """The chosen findings, without each edit that leaves its finding or brings a new one about locks."""
    known = {_key(finding) for finding in before if finding.severity != "note"}
    pending = [finding for finding in chosen if needs_verifying(finding)]
    refusals: dict[Finding, str] = {}
    for _ in range(_MAX_TRIALS):
        plan = plan_fixes(pending, texts)
        refusals |= {finding: why for finding, why in plan.refused if not plan.fixed}
        if not plan.fixed:
            break
        after = [finding for finding in recheck(plan.after) if finding.severity != "note"]
        new = [finding for finding in after if _family(finding) == "locks" and _key(finding) not in known]
        for finding in plan.fixed:
            if any(_is_same(finding, other, plan.fixed) for other in after):
                refusals[finding] = "the finding would remain"
        for other in new:
            suspects = [finding for finding in plan.fixed if _involves(other, finding)]
            for finding in (
                suspects or [each for each in plan.fixed if each.fix and each.fix.unsafe] or plan.fixed
            ):
                refusals[finding] = f"it would bring a {other.rule} in {other.function}()"
        pending = [finding for finding, _ in plan.refused]
    else:
        refusals |= dict.fromkeys(pending, "it overlaps the repair of another finding")
    return [
        _without_edit(finding, refusals[finding]) if finding in refusals else finding for finding in chosen
    ]


def _family(finding: Finding) -> str:
    rule = all_rules().get(finding.rule)
    return rule.family if rule else ""


def _key(finding: Finding) -> tuple[str, ...]:
    return finding.rule, finding.path, finding.function, finding.variable


def _is_same(old: Finding, new: Finding, applied: list[Finding]) -> bool:
    """Whether a finding of the repaired source is about the same variable and lines, under any rule."""
    if _key(old)[1:] != _key(new)[1:]:
        return False
    first, last = old.region or (old.line, old.line)
    edits = [edit for each in applied if each.fix for edit in each.fix.edits if edit.path == old.path]
    growth = [
        (edit.line, edit.text.count("\n") - (edit.end_line - edit.line)) for edit in dict.fromkeys(edits)
    ]
    start = first + sum(lines for line, lines in growth if line < first)
    return start <= new.line <= last + sum(lines for line, lines in growth if line <= last)


def _involves(new: Finding, repaired: Finding) -> bool:
    """Whether a new finding is in the repaired function, or passes through it."""
    frames = (frame.message for stack in new.stacks for frame in stack.frames)
    call = f"{repaired.function.rpartition('.')[2]}()"
    return repaired.function in (new.function, *frames) or any(call in place.message for place in new.related)


def _without_edit(finding: Finding, why: str) -> Finding:
    assert finding.fix is not None
    return replace(finding, fix=Fix(f"{finding.fix.message}; no edit is offered, because {why}"))
