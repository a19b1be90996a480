from atomicity_rules.rule import Rule


class UnusedIgnore(Rule):
    """An `# atomicity: ignore` comment hides nothing, or an `# atomicity:` comment is misspelled.

    ## Why it matters
    A comment that outlives its finding will hide the next real one on that line. A misspelled rule,
    or a misspelled word such as `gaurded-by`, does nothing while it seems to.

    ## Reported
        with self._lock:
            self.total += amount  # atomicity: ignore[lost-update]

    ## Instead
        with self._lock:
            self.total += amount

    ## Limits
    Only `atomicity check` reports it, and only for rules that are on and that source can show.
    To keep a comment for a finding that only a test run shows, add this rule to its list:
    `ignore[lost-update, unused-ignore]`.
    """

    name = "unused-ignore"
    family = "usage"
