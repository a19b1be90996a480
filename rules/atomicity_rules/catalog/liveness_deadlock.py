from atomicity_rules.rule import Rule


class LivenessDeadlock(Rule):
    """Under MAMA, a task keeps a variable locked that another task needs before the first can end.

    ## Why it matters
    MAMA holds every lock to the end of the task. Tasks that talk through shared variables, such as a
    producer and a consumer or a loop that polls a flag, then wait for each other. The program may well be
    correct: MAMA cannot know that the first task is done with the variable. It breaks that task's
    atomicity so that the run can go on, and says where the hand-over belongs.

    ## Reported
        def produce(self):
            self.item = make()
            while not self.taken:
                pass

    ## Instead
        def produce(self):
            self.item = make()
            # atomicity: release self.item
            while not self.taken:
                # atomicity: release self.taken
                pass

    The comment, or `mama.release(self, "item")`, lets go of the lock there. Handing over through a queue,
    an event or a condition needs no annotation.

    ## Limits
    Only a run under `--atomicity=mama` shows it, and it is never an error. Every lock that MAMA takes from a
    task which does not really wait is reported. It is a warning in managed code, and for a task's first
    deadlock elsewhere; the rest are notes. Applying the fixes can take more than one round.
    """

    name = "liveness-deadlock"
    family = "mama"
