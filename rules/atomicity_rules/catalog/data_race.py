from atomicity_rules.rule import Rule


class DataRace(Rule):
    """Two tasks used a variable, one of them writing, with nothing to order them.

    ## Why it matters
    Usually it does not. A single read or write is one step in Python, so a stop flag or a cache that is
    filled twice is a race and no bug. This rule is for races that no other rule explains, and its
    findings are notes. Read them when a result depends on which task came last.

    ## Reported
        def on_response(self, response):  # called by several threads
            self.last_status = response.status

    ## Instead
    If the order matters, hand the value over through a queue or a future, or hold one lock in both tasks:

        def on_response(self, response):
            self.statuses.put(response.status)

    ## Limits
    Only a run shows it. `atomicity check` reports regions, never single accesses, unless a `guarded-by`
    comment asks for that.
    """

    name = "data-race"
    family = "atomicity"
