"""Any other pair of unordered accesses. Each is atomic in Python, so this is only a note."""

from collections.abc import Iterator

from atomicity_model.effects import Effect
from atomicity_rules.runs.case import Case, Verdict, holding, name_of


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        write, remote = pair.access, pair.remote
        if write.operation.effect is not Effect.STORE or write.variable is not remote.variable:
            continue
        if pair.is_unlocked and not pair.ordered:
            name, verb = name_of(write), "written" if remote.operation.writes else "read"
            finding = case.finding(
                "data-race",
                "note",
                f"{name} is written and {verb} by different threads in no fixed order; each access is atomic",
                name,
                case.place(write.site, f"written here, {holding(write.lockset)}"),
                related=(case.place(remote.site, f"{verb} here, {holding(remote.lockset)}"),),
                stacks=(case.stack_of(write), case.stack_of(remote)),
            )
            yield Verdict(finding, write.variable, (write, remote))
