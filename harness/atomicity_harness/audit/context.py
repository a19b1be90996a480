"""What every process of an audit works with."""

from __future__ import annotations

import random
from dataclasses import dataclass

from atomicity.schedule.plans import Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity.schedule.trial import Trial
from atomicity_harness.audit.effects import Confinement
from atomicity_harness.audit.package import Package
from atomicity_harness.audit.sites import Sites
from atomicity_harness.session import Session
from atomicity_rules.settings import Settings

# A derived schedule is a few calls long, so it may stand still for far less than a whole test may.
_PATIENCE = 4.0


@dataclass
class Context:
    session: Session
    sites: Sites
    package: Package
    confinement: Confinement

    @property
    def settings(self) -> Settings:
        return self.session.settings

    def patience(self, plan: Plan) -> float:
        """A run that explains keeps a stack for every step, which takes far longer."""
        return (
            self.settings.explore_patience
            if plan.explains
            else min(self.settings.explore_patience, _PATIENCE)
        )

    def begin(self, scheduler: Scheduler) -> Trial:
        trial, plan = Trial(scheduler), scheduler.control.plan
        scheduler.blocking.expects_tasks = True
        # Most steps would be such reads. A replay searches again if other modules change its steps.
        scheduler.sees_constants = False
        random.seed(f"{self.settings.seed}/{plan.noise}")
        trial.begin(self.session.new_run(self.settings, scheduler), is_judged=plan.explains)
        return trial
