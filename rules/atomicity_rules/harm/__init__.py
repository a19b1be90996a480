"""The one judgement of harm, for source and for runs: can an interleaving end unlike both serial orders?

An interleaving differs from both orders only if a step of another task comes between two steps of one
call and conflicts with both. So there is a module for each kind of pair:

| The call            | The other task | Module      |
|---------------------|----------------|-------------|
| reads, then acts    | writes         | `stale`, and `both_pass` if it makes the same check |
| writes, then reads  | writes         | `read_back` |
| writes, then writes | reads          | `half_done` |

Each follows the dependences of the two steps to a consequence, or to a proof that there is none.
"""

from collections.abc import Iterator

from atomicity_analyzer import usage
from atomicity_analyzer.steps import Step
from atomicity_rules.harm import half_done, read_back, stale
from atomicity_rules.harm.answers import Harm


def harms(step: Step, remote: Step, is_forced: bool = False) -> Iterator[Harm]:
    """What can come of two conflicting steps of different tasks, for the regions that `step` belongs to.

    `is_forced` says that the program itself made `remote` come just before `step`.
    """
    if usage.is_keyed_by_thread(step):
        return
    yield from stale.harms(step, remote, is_forced)
    if not is_forced:
        yield from read_back.harms(step, remote)
        yield from half_done.harms(step, remote)
