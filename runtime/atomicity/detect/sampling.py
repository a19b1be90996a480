"""Which accesses at a hot site go unrecorded, after LiteRace (Marino et al., PLDI 2009).

They keep their happens-before edges, so sampling can lose a race but never makes one.
"""

from __future__ import annotations

import copy

from atomicity.core.shadow_memory import Variable
from atomicity.core.tasks import Task
from atomicity.detect.history import history_of
from atomicity_model.sites import Site
from atomicity_model.variables import Access

# By a task's records at one site. The first are all recorded, even repeats in one context.
FULLY_RECORDED = 24
# From here on a variable that one lock has always guarded is left out, and repeats are sampled.
_HOT = 56
# A site with so many records by all tasks together is hot for each, however many tasks there are.
HOT_IN_RUN = 256
# The gap between samples grows by one with so many records, so n accesses leave about 4 sqrt(n).
_RECORDS_PER_GAP = 8


def is_guarded(task: Task, site: Site, variable: Variable) -> bool:
    """Whether this is one more object or key at a hot site, and one lock has always guarded it."""
    if not task.holds or task.budget.get(site.key, 0) < _HOT:
        return False
    if variable.summary.history is None:
        return True
    candidates = history_of(variable.summary).candidate_lockset
    return candidates is None or any(hold.lock in candidates and not hold.released for hold in task.holds)


def is_sampled_out(task: Task, site: Site, variable: Variable) -> bool:
    if is_constant(variable, site) and not _is_second_check(task, variable):
        task.unsampled[site.key] = 0
        return True
    spent = task.budget.get(site.key, 0)
    if spent < _HOT:
        return False
    gap = task.unsampled[site.key] = task.unsampled.get(site.key, 0) + 1
    if is_guarded(task, site, variable):
        return True
    own = variable.history and history_of(variable).by_task.get(task)
    # Only a repeat is left out: an access at another site may be the second check that makes the first safe.
    if not own or not any(earlier.site is site for earlier in own.accesses):
        return False
    if gap * _RECORDS_PER_GAP <= spent - _HOT:
        return True
    task.unsampled[site.key] = 0
    return False


def is_constant(variable: Variable, site: Site) -> bool:
    """Whether the site has often read the variable, and nobody has written it in this run."""
    return (
        variable.history is not None
        and site in history_of(variable).read_sites
        and not variable.summary.stamps
    )


def _is_second_check(task: Task, variable: Variable) -> bool:
    """The check under a lock must not go missing after the check outside it."""
    own = history_of(variable).by_task.get(task) if task.holds else None
    return own is not None and bool(own.accesses) and not own.accesses[-1].lockset


def as_of_now(task: Task, earlier: Access) -> Access:
    """A repeat of it may have been sampled out since, perhaps in the critical section at hand."""
    if earlier.skipped or earlier.site.key not in task.unsampled:
        return earlier
    repeated = copy.copy(earlier)
    repeated.skipped = True
    return repeated
