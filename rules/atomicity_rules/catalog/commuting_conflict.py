from atomicity_rules.rule import Rule


class CommutingConflict(Rule):
    """Under JANUS, overlapping tasks used one variable, one of them wrote it, and neither needed a retry.

    ## Why it matters
    The tasks only look dependent, and the finding names the pattern that makes them independent:

    | Pattern | What the tasks do | Without JANUS |
    |---|---|---|
    | `identity` | Put the variable back as they found it | Each step needs a lock |
    | `reduction` | Only add to it | Add up each task's share afterwards, or hold a lock |
    | `shared-as-local` | Overwrite it before they read it | Make it a local variable |
    | `equal-writes` | Write the same value | Harmless |
    | `spurious-reads` | Read it, and would do the same after the other's write | The check needs a lock |

    ## Reported
        monitor.pending += weight
        process(item)
        monitor.pending -= weight

    ## Instead
    Nothing needs to change under JANUS. Without it two `+=` can still lose an update, and `lost-update`
    reports that as an error.

    ## Limits
    It is a note, and only a run with `--atomicity=janus` shows it, for tasks that really overlapped.
    """

    name = "commuting-conflict"
    family = "janus"
