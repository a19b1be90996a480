"""Which lock to recommend for some lines, and the edit when it is safe to offer one."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Class, Function, Module
from atomicity_analyzer.linking.objects import Access, Lock
from atomicity_analyzer.refs import show
from atomicity_report.model import Fix
from atomicity_rules.repairs import obstacles
from atomicity_rules.repairs.editing import Source, source_of
from atomicity_rules.source.wording import lines, where

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


# A function gets one finding for each variable and rule, so advice for its later regions is seldom shown.
_MAX_EXAMINED = 16


def _asked(project: Project) -> Counter[object]:
    return Counter()


def source(project: Project, function: Function) -> Source:
    return source_of(function.module.path, project.texts[function.module.path])


def hold_a_lock(project: Project, access: Access, region: tuple[int, int], otherwise: str = "") -> Fix:
    """Advice to hold the variable's usual lock over a region, or its owner's only one."""
    asked = project.derived(_asked)
    asked[access.function, access.variable] += 1
    if asked[access.function, access.variable] > _MAX_EXAMINED:
        return Fix(f"make {lines(*region)} atomic")
    function, (lock, precedent) = access.function, _lock_for(project, access)
    spelling = _spell(project, lock, access) if lock else ""
    name = f"`{spelling or lock}`" if lock else "one lock"
    if hang := obstacles.deadlock(project, function, lock, region):
        instead = otherwise or _without_holding(region)
        return Fix(
            f"{instead}; {name if lock else 'a lock'} must not be held over {lines(*region)}, since {hang}"
        )
    elsewhere = precedent if lock else f", and wherever else `{access.variable}` changes"
    message = f"hold {name} over {lines(*region)}{elsewhere}{f', or {otherwise}' if otherwise else ''}"
    if unseen := obstacles.unseen_call(project, function, region):
        return Fix(
            f"{message}; but {unseen}, whose code is out of sight, "
            "so make sure that it neither waits nor takes that lock"
        )
    if lock is None or not spelling:
        return Fix(message)
    if doubt := obstacles.doubt(project, function, lock):
        return Fix(f"{message}; no edit is offered, because {doubt}")
    edits = source(project, function).wrap(*region, spelling)
    return Fix(message, edits, unsafe=bool(edits))


def _without_holding(region: tuple[int, int]) -> str:
    if region[0] == region[1]:
        return "do this step where the lock can be held"
    return f"move what must be atomic together, or read it anew on line {region[1]} and check it again"


def _lock_for(project: Project, access: Access) -> tuple[Lock | None, str]:
    variable, sharing = access.variable, project.sharing
    if (declared := project.declarations.guarded.get(variable)) and declared.lock:
        return declared.lock, ""
    users: dict[Lock, list[Access]] = {}
    for other in sharing.accesses.get(variable, ()):
        for hold in other.holds:
            is_one = hold.lock.kind != "async-lock" and not hold.lock.variable.name.endswith("]")
            if is_one and covers(project, hold.lock, access):
                users.setdefault(hold.lock, []).append(other)
    if len(users) == 1:
        [(lock, accesses)] = users.items()
        model = next((each for each in accesses if each.function is not access.function), None)
        return lock, f", as {model.function.name}() does at {where(model.origin)}" if model else ""
    owner = variable.owner
    owned = sharing.locks_of(owner) if isinstance(owner, Class) else sharing.owned.get(owner, [])
    candidates = {lock for lock, _, _ in owned if covers(project, lock, access)}
    return (candidates.pop(), "") if len(candidates) == 1 and not users else (None, "")


def covers(project: Project, lock: Lock, access: Access) -> bool:
    """Whether all threads that get to the variable would be asking for one and the same lock."""
    home, variable = lock.variable, access.variable
    if home.scope != "instance" or variable.scope not in ("module", "class"):
        return True
    return home.owner is not variable.owner or (
        isinstance(home.owner, Class) and project.sharing.is_singular(home.owner)
    )


def _spell(project: Project, lock: Lock, access: Access) -> str:
    """How the access's function can name the lock, or ""."""
    home, function = lock.variable, access.function
    if not home.name.isidentifier():
        return ""
    if isinstance(home.owner, Module):
        return home.name if home.owner is function.module else ""
    if isinstance(home.owner, Function):
        return home.name if function.binder("c:" + home.name) is home.owner else ""
    for length in range(len(access.place) - 1, 0, -1):
        holder = access.place[:length]
        if holder[0][0] in "pcg" and all(step.isidentifier() for step in holder[1:]):
            for found in project.resolver.objects(function, holder):
                usable = found.kind == "instance" or (found.kind == "class" and home.scope == "class")
                if usable and home.owner in project.resolver.classes.lineage(found.of):
                    return f"{show(holder)}.{home.name}"
    return ""
