"""What a write is for: to configure, to count for display, or to do work behind the caller's back."""

import functools
import re
from collections import defaultdict
from collections.abc import Mapping

from atomicity_analyzer.calls import Callers
from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.linking.objects import Access, Body, Variable
from atomicity_analyzer.operations import INSERTIONS, REMOVALS
from atomicity_analyzer.refs import COMPUTED, is_constant, last_name
from atomicity_analyzer.sharing import conventions
from atomicity_analyzer.sharing.entries import SET_UP, Entries
from atomicity_analyzer.summaries import Summary

_DISPLAYS = re.compile(r"_*(?:print|pprint|echo|debug|info|warn|warning|error|exception|critical|log\w*)")
_FORMATS = frozenset({"format", "str", "repr", "round", "int", "float", "join"})
_SHOWN_AS = ("__repr__", "__str__", "__format__")
_MAX_GETTERS = 2


class Purposes:
    def __init__(
        self,
        bodies: Mapping[Function, Body],
        summaries: Mapping[Function, Summary],
        callers: Callers,
        entries: Entries,
        accesses: Mapping[Variable, list[Access]],
    ) -> None:
        self._bodies = bodies
        self._summaries = summaries
        self._callers = callers
        self._entries = entries
        self._accesses = accesses
        # Each is asked once for every pair of accesses, of which a long function has very many.
        self.is_statistic = functools.cache(self._is_statistic)
        self.settings_made_by = functools.cache(self._settings_made_by)
        self.answers_a_query = functools.cache(self._answers_a_query)
        self._consumers = functools.cache(_consumers)
        self._given: dict[object, bool] = {}

    def stores_what_is_given(self, write: Access) -> bool:
        """Whether every caller asked for this very change, as in registering a plug-in.

        The opposite is a change that callers know nothing of: a cache, a lazy value, scratch space, a count.
        """
        key = write.function, write.variable, write.op, write.origin.function
        if key not in self._given:
            self._given[key] = False
            self._given[key] = self._stores_what_is_given(write)
        return self._given[key]

    def _stores_what_is_given(self, write: Access) -> bool:
        function = write.function
        if write.origin.event.value == COMPUTED and not any(index < 0 for index in write.deps):
            return False
        if conventions.registers(function):
            return True
        if not conventions.configures(function) and not self._is_given(write):
            return False
        for caller in dict.fromkeys(caller for caller, _ in self._callers.of.get(function, ())):
            if any(entry.kind != SET_UP for entry in self._entries.of(caller)):
                lifted = (a for a in self._summaries[caller].accesses if a.chain[1:] == write.chain)
                if not all(self.stores_what_is_given(each) for each in lifted if each.op is write.op):
                    return False
        return True

    def _is_given(self, write: Access) -> bool:
        function, event = write.chain[0]
        is_keyed = any(parameter.name == write.key for parameter in function.parameters)
        if not is_keyed and not any(index < 0 for index in write.deps):
            return False
        if write.variable.scope == "class" and write.place[:-1] == (function.receiver,):
            if function.binding == "instance":
                # The caller gave it to one object, and all others get it too.
                return False
        results = (e.deps for e in function.events if e.op is Op.RETURN or e.op is Op.YIELD)
        returned = {index for deps in results for index in deps if index >= 0}
        tested = {
            index
            for guard in event.context.guards
            if guard.kind != "raised"
            for index in function.events[guard.decision].deps
        }
        accesses = self._summaries[function].accesses
        if returned and any(a.event.index in tested and not a.holder for a in accesses):
            # It does the work only on a miss.
            return False
        is_made = any(index >= 0 for index in event.copies)
        for other in accesses:
            if other.variable != write.variable or other.event is event or other.op is Op.BASE:
                continue
            index, is_later = other.event.index, event.reaches(other.event)
            accumulates = index in write.deps and write.origin.event.value == COMPUTED
            is_cache = not other.writes and (index in returned or (index in tested and is_made))
            is_undone = write.op in INSERTIONS and other.op in REMOVALS
            is_scratch = is_later and (is_undone or write.op is Op.STORE)
            if accumulates or is_scratch or (is_cache and write.op not in REMOVALS):
                return False
        return True

    def _answers_a_query(self, function: Function) -> bool:
        """Whether it hands back a result, so that its caller may well think that it changes nothing."""
        return any(e.op is Op.RETURN and any(index >= 0 for index in e.deps) for e in function.events)

    def _settings_made_by(self, function: Function) -> int:
        """How many of its own attributes a method sets to its arguments, if that is most of what it does."""
        own = [e for e in function.events if e.op is Op.STORE and e.ref[0] == function.receiver]
        given = sum(event.value != COMPUTED and any(index < 0 for index in event.deps) for event in own)
        is_busy = self._bodies[function].spawns or any(event.context.loops for event in own)
        return given if 2 * given >= len(own) and not is_busy else 0

    def _is_statistic(self, variable: Variable) -> bool:
        """Whether it is a count that is displayed or logged, and read for nothing else."""
        accesses = self._accesses.get(variable, [])
        writes = [access for access in accesses if access.writes]
        values = [write.event.value for write in writes]
        if COMPUTED not in values or not all(v == COMPUTED or is_constant(v) for v in values):
            return False
        updates = {write.event for write in writes}
        uses = {
            self._use(a.function, a.event, updates, 0) for a in accesses if not a.writes and a.op != Op.BASE
        }
        return "shown" in uses and "other" not in uses

    def _use(self, function: Function, read: Event, updates: set[Event], depth: int) -> str:
        """What becomes of a value: it is only "shown", it is only "kept" in the count, or "other"."""
        if any(s.action == "wait" and s.event.reaches(read) for s in self._bodies[function].syncs):
            # Once the threads are joined, it is the result of their work.
            return "other"
        use = "kept"
        for event in self._consumers(function).get(read.index, ()):
            if event in updates:
                continue
            name = last_name(event.ref) if event.op is Op.CALL else ""
            if _DISPLAYS.fullmatch(name) or (event.op is Op.RETURN and function.name in _SHOWN_AS):
                use = "shown"
            elif event.op is Op.RETURN and depth < _MAX_GETTERS and (calls := self._callers.of.get(function)):
                if any(self._use(f, call.event, updates, depth + 1) != "shown" for f, call in calls):
                    return "other"
                use = "shown"
            elif name not in _FORMATS:
                return "other"
        return use


def _consumers(function: Function) -> dict[int, list[Event]]:
    """By event number, the events into which that event's value flows."""
    found = defaultdict(list)
    for event in function.events:
        for index in event.deps:
            found[index].append(event)
    return found
