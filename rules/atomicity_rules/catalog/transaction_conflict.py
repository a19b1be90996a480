from atomicity_rules.rule import Rule


class TransactionConflict(Rule):
    """Under JANUS, a task was retried because its sequence of operations on a variable did not commute.

    ## Why it matters
    A retry throws the task's work away. The result is still right, but tasks that always conflict run
    one after another, and more slowly than in a loop. The finding shows both sequences: the retried
    task's, and that of the task that committed first.

    ## Reported
        total = stats.total
        stats.total = total + len(chunk)

    ## Instead
        stats.total += len(chunk)

    An augmented assignment to a number is logged as an addition, and additions commute. Where a stale
    read or an overwrite does no harm, say so with `janus.relax(stats, "total", raw=True, waw=True)`.

    ## Limits
    It is a note, and only a run with `--atomicity=janus` shows it, for tasks that really overlapped.
    An irrevocable task keeps no log, so a conflict with one shows only the retried task's sequence.
    """

    name = "transaction-conflict"
    family = "janus"
