from atomicity_rules.rule import Rule


class Serialization(Rule):
    """Under MAMA, tasks run one at a time because each keeps one variable locked to its end.

    ## Why it matters
    The results are right, but the tasks no longer run side by side. This note names the variables that
    tasks waited longest for, and the last line at which the holder used each.

    ## Reported
        def work(self):
            self.started += 1
            long_computation()

    ## Instead
        def work(self):
            self.started += 1
            # atomicity: release self.started
            long_computation()

    Use `downgrade` instead of `release` where the others only read it.

    ## Limits
    A release gives up atomicity that the task may rely on later, so its fix needs `--unsafe-fixes`. Only a
    run under `--atomicity=mama` shows it, for at most three variables a test. It has an edit only where
    tasks waited for 50 ms or more.
    """

    name = "serialization"
    family = "mama"
