"""Any other pair of unordered accesses. Each is atomic in Python, so this is only a note."""

from collections.abc import Iterator

from atomicity._containers import Effect
from atomicity_rules.runs.case import Case, Verdict, holding, name_of


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        write, rival = pair.access, pair.rival
        if write.operation.effect is not Effect.STORE or write.variable is not rival.variable:
            continue
        if pair.is_unlocked and not pair.ordered:
            name, verb = name_of(write), "written" if rival.operation.writes else "read"
            finding = case.finding(
                "data-race",
                "note",
                f"{name} is written and {verb} by different threads in no fixed order; each access is atomic",
                name,
                case.place(write.site, f"written here, {holding(write.locks)}"),
                related=(case.place(rival.site, f"{verb} here, {holding(rival.locks)}"),),
                stacks=(case.stack_of(write), case.stack_of(rival)),
            )
            yield Verdict(finding, write.variable, (write, rival))
