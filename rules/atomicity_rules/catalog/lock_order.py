from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.graphs import components
from atomicity_analyzer.linking.arguments import translate
from atomicity_analyzer.linking.library import MUTEXES
from atomicity_analyzer.linking.locks import is_inside_a_lock, lock_at
from atomicity_analyzer.linking.objects import Hold, Lock, Sync, Variable
from atomicity_analyzer.refs import Ref, is_stable, last_name
from atomicity_report.model import Finding, Fix, Wait
from atomicity_rules.rule import Rule
from atomicity_rules.source import wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


_LONGEST_CYCLE = 4
_MAX_CYCLES = 200
_MAX_EDGES_TRIED = 8
_ORDERS = re.compile(r"\('[<>]=?',")


class _Edge(NamedTuple):
    """With `hold` in force, `sync` asks for another lock."""

    hold: Hold
    sync: Sync
    # Everything else that is held at that point.
    lockset: frozenset[Variable]


class LockOrder(Rule):
    """Two threads can take the same locks in opposite orders.

    ## Why it matters
    Each gets its first lock and waits forever for the other's. The second lock is often taken deep in a
    call, a property or a callback, so no one function looks wrong.

    ## Reported
        def transfer(source, target, amount):
            with source.lock, target.lock:  # transfer(a, b) against transfer(b, a)
                source.balance -= amount
                target.balance += amount

    ## Instead
        def transfer(source, target, amount):
            first, second = sorted((source, target), key=id)
            with first.lock, second.lock:
                source.balance -= amount
                target.balance += amount

    Or leave the first lock before making the call that takes the second.

    ## Limits
    A cycle is not reported if one outer lock is held on two of its edges, if a lock is taken with a
    timeout, or if the conditions on its edges cannot hold together. From source, all instances of a
    class count as one, and cycles of up to four locks are found. One that passes through a call with many
    possible targets, or through the inside of a home-made lock, gets a note.
    """

    name = "lock-order"
    family = "locks"

    def check(self, project: Project) -> Iterator[Finding]:
        edges: dict[tuple[Variable, Variable], list[_Edge]] = defaultdict(list)
        for edge in _edges(project):
            assert edge.sync.lock is not None
            if edge.hold.lock.variable != edge.sync.lock.variable:
                edges[edge.hold.lock.variable, edge.sync.lock.variable].append(edge)
            elif _is_symmetric(project, edge):
                yield self._report(
                    project,
                    [edge],
                    f"two calls with swapped arguments take `{edge.hold.lock}` in opposite orders",
                )
        # Numbers give the search the same order on every run.
        locks = sorted(
            {lock for pair in edges for lock in pair}, key=lambda lock: (lock.module.path, str(lock))
        )
        numbers = {lock: number for number, lock in enumerate(locks)}
        successors: dict[int, list[int]] = {number: [] for number in numbers.values()}
        for held, wanted in sorted((numbers[a], numbers[b]) for a, b in edges):
            successors[held].append(wanted)
        reported: set[tuple[int, int]] = set()
        for component in components(successors):
            for cycle in _cycles(successors, component) if len(component) > 1 else ():
                pairs = list(zip(cycle, [*cycle[1:], cycle[0]], strict=True))
                choices = [edges[locks[held], locks[wanted]] for held, wanted in pairs]
                if reported.isdisjoint(pairs) and (chosen := _deadlocking(project, choices)):
                    reported.update(pairs)
                    names = " and ".join(f"`{locks[number]}`" for number in sorted(cycle))
                    yield self._report(
                        project, chosen, f"{names} are taken in opposite orders, which can deadlock"
                    )

    def _report(self, project: Project, edges: list[_Edge], message: str) -> Finding:
        related = []
        for hold, sync, _ in edges:
            related.append(wording.place(hold.site, f"{hold.site.function.name}() takes `{hold.lock}`"))
            related.append(wording.place(sync.chain[-1], f"takes `{sync.lock}`, holding `{hold.lock}`"))
            related.append(wording.place(sync.chain[0], f"asks for `{sync.lock}`, holding `{hold.lock}`"))
        first = edges[0]
        return wording.finding(
            self,
            first.sync.chain[0],
            message,
            variable=", ".join(sorted({str(edge.hold.lock) for edge in edges})),
            label=f"asks for `{first.sync.lock}`, holding `{first.hold.lock}`",
            related=related,
            severity="note" if any(_is_uncertain(project, edge) for edge in edges) else "warning",
            reason=project.sharing.meeting(first.sync.function, edges[-1].sync.function),
            stacks=[wording.stack(sync.chain, hold.lock) for hold, sync, _ in edges if sync.chain[1:]],
            cycle=[
                Wait(
                    f"{sync.function.qualname}()",
                    str(hold.lock),
                    str(sync.lock),
                    wording.place(sync.chain[0]),
                )
                for hold, sync, _ in edges
            ],
            fix=Fix(
                "take the locks in one order everywhere, or release the first before asking for the second"
            ),
        )


def _cycles(successors: dict[int, list[int]], component: list[int]) -> list[list[int]]:
    """The short cycles among some locks, the shortest first."""
    if len(component) == 2:
        return [sorted(component)]

    import networkx

    graph: networkx.DiGraph[int] = networkx.DiGraph({lock: successors[lock] for lock in sorted(component)})
    cycles = itertools.islice(networkx.simple_cycles(graph, _LONGEST_CYCLE), _MAX_CYCLES)
    return sorted(cycles, key=lambda cycle: (len(cycle), sorted(cycle)))


def _edges(project: Project) -> Iterator[_Edge]:
    for function, summary in project.summaries.items():
        for sync in (*summary.syncs, *_in_threads(project, function)):
            if (
                sync.action != "acquire"
                or sync.bounded
                or not sync.holds
                or sync.kind in ("opaque", "semaphore")
            ):
                continue
            if any(site.function.name == "__init__" for site in sync.chain[1:]) and not is_stable(sync.ref):
                continue
            if _is_unpublished(sync):
                continue
            assert sync.lock is not None
            wanted = _specific(project, function, sync.lock, sync.ref)
            holds = [
                hold._replace(lock=_specific(project, function, hold.lock, hold.ref)) for hold in sync.holds
            ]
            inherited = {lock.variable for lock in project.callers.locks(function)}
            if wanted.variable in inherited or any(
                h.lock == wanted and _may_be_same(h.ref, sync.ref) for h in holds
            ):
                continue
            for hold, original in zip(holds, sync.holds, strict=True):
                # An edge wholly within a callee is that callee's, unless only this call names its locks.
                is_own = hold.site.event is not sync.event or (wanted, hold.lock) != (
                    sync.lock,
                    original.lock,
                )
                if is_own and hold.lock.kind != "opaque":
                    lockset = frozenset(inherited | {other.lock.variable for other in holds})
                    yield _Edge(hold, sync._replace(lock=wanted), lockset)


def _may_be_same(held: Ref, wanted: Ref) -> bool:
    """Whether two refs start at one object, and do not end in different keys."""
    return held[:1] == wanted[:1] and (held == wanted or not (held and held[-1][0] == wanted[-1][0] == "["))


def _is_unpublished(sync: Sync) -> bool:
    """Whether the lock has just been made, so that taking it cannot block. A waiter's own lock is so."""
    function, event = sync.chain[-1]
    ref = event.ref[:-1] if event.op is Op.CALL else event.ref
    if (
        not ref
        or ref[-1][0] != "("
        or last_name(ref) not in ("Lock", "RLock", "allocate_lock", "_allocate_lock")
    ):
        return False
    since = function.events[int(ref[-1][1:]) + 1 : event.index]
    return not any(
        e.value == ref or e.ref[:-1] == ref or any(a.ref == ref for a in e.arguments) for e in since
    )


def _in_threads(project: Project, function: Function) -> Iterator[Sync]:
    """What the threads started here do with locks that they get as arguments."""
    for site, target, arguments, *_ in project.bodies[function].spawns:
        for sync in project.summaries[target].syncs if target in project.summaries else ():
            if sync.lock and sync.holds and sync.lock.variable.scope == "local":
                holds = tuple(
                    Hold(h.lock, translate(h.ref, target, arguments, function), site) for h in sync.holds
                )
                ref = translate(sync.ref, target, arguments, function)
                yield sync._replace(ref=ref, holds=holds, chain=(site, *sync.chain))


def _specific(project: Project, function: Function, lock: Lock, ref: Ref) -> Lock:
    """A callee may know a lock only as its parameter, where this caller knows which one it passed."""
    if lock.variable.scope != "local" or not ref or lock.kind == "opaque":
        return lock
    if any(each.kind in MUTEXES and each.home is None for each in project.resolver.objects(function, ref)):
        stored = (
            a.text for e in function.events for a in e.arguments if a.ref == ref and a.text.isidentifier()
        )
        return Lock(Variable(function, next(stored, f"lock{ref[-1][1:]}"), "local"), lock.kind)
    return lock_at(project.resolver, function, ref) or lock


def _is_symmetric(project: Project, edge: _Edge) -> bool:
    """Whether two parameters choose two locks of one kind, with nothing to put them in order."""
    held, wanted, function = edge.hold.ref, edge.sync.ref, edge.sync.function
    differing = [(one, other) for one, other in zip(held, wanted, strict=False) if one != other]
    if len(edge.lockset) > 1 or len(held) != len(wanted) or len(differing) != 1:
        return False
    # They are the objects that own the locks, or the keys under which a table keeps them.
    names = [
        step[1:-1] if step[0] == "[" else step.removeprefix("p:") if step[1:2] == ":" else ""
        for step in differing[0]
    ]
    positions = {~n for n, parameter in enumerate(function.parameters) if parameter.name in names}
    if len(positions) != 2 or _puts_in_order(function, edge.hold.site.event, positions):
        return False
    if held[0] != wanted[0]:
        if len(held) != 2 or edge.hold.lock.variable.scope != "instance":
            return False
        # An override is no reason to think that the other object is of this class.
        others = (
            each.of for each in project.resolver.objects(function, wanted[:1]) if each.kind == "instance"
        )
        if not any(edge.hold.lock.variable.owner in project.resolver.classes.lineage(cls) for cls in others):
            return False
    return function.is_public or function in project.callers.spawned


def _puts_in_order(function: Function, acquire: Event, parameters: set[int]) -> bool:
    """Whether the parameters are compared by size, or sorted, before the first lock is taken."""
    roots = {"p:" + function.parameters[~index].name for index in parameters}
    for event in function.events[: acquire.index]:
        if event.op is Op.DECIDE and _ORDERS.search(repr(event.test)):
            sources = (function.events[index] for index in event.deps if index >= 0)
            refs = [ref for e in sources for ref in (e.ref, *(argument.ref for argument in e.arguments))]
            if parameters <= event.deps or roots <= {ref[0] for ref in refs if ref}:
                return True
    return parameters <= acquire.deps


def _deadlocking(project: Project, choices: list[list[_Edge]]) -> list[_Edge] | None:
    """One edge for each step of a cycle, such that threads can be at all of them at once."""
    # The order that is taken in the fewest places is the one to change, so it goes first.
    choices = sorted(choices, key=lambda edges: (len(edges), -edges[0].sync.event.line))
    shortest = [sorted(edges, key=_obscurity)[:_MAX_EDGES_TRIED] for edges in choices]
    for edges in itertools.islice(itertools.product(*shortest), _MAX_CYCLES):
        # Two locks of one object cannot close a cycle with the locks of two objects.
        if len({_is_within_one_object(edge) for edge in edges} - {None}) > 1:
            continue
        if all(one.lockset.isdisjoint(other.lockset) for one, other in itertools.combinations(edges, 2)):
            if not _is_single_threaded(project, edges) and project.feasibility.in_parallel(
                *(e.sync.chain for e in edges)
            ):
                return list(edges)
    return None


def _is_uncertain(project: Project, edge: _Edge) -> bool:
    """Whether the edge rests on a guess of which method a call runs, or of which lock is meant."""
    for (function, event), (callee, _) in itertools.pairwise(edge.sync.chain):
        calls = (
            call for call in project.bodies[function].calls if call.event is event and call.callee is callee
        )
        if any(project.callers.is_guess(function, call) for call in calls):
            return True
    return any(lock and is_inside_a_lock(lock) for lock in (edge.hold.lock, edge.sync.lock))


def _obscurity(edge: _Edge) -> tuple[int, int]:
    """The shortest and least conditional path is the easiest to believe."""
    return len(edge.sync.chain), sum(len(site.event.context.guards) for site in edge.sync.chain)


def _is_within_one_object(edge: _Edge) -> bool | None:
    held, wanted = edge.hold.ref, edge.sync.ref
    if len(held) < 2 or len(wanted) < 2 or edge.hold.lock.variable.scope != "instance":
        return None
    return held[:-1] == wanted[:-1]


def _is_single_threaded(project: Project, edges: tuple[_Edge, ...]) -> bool:
    says = project.declarations.says
    return any(says("single-threaded", edge.hold.lock.variable, edge.sync.function) for edge in edges)
