"""Where Colorama's sections would begin in each function, and which colors it holds from there on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.colors.palette import Color, Palette
from atomicity_analyzer.facts import CONSTRUCTORS, MODULE_BODY, NO_DEPS, Event, Function, Op
from atomicity_analyzer.linking.arguments import translate
from atomicity_analyzer.linking.objects import CallChain, Invocation, Site
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.operations import ACCESSES, BINDINGS, WRITES, container_call
from atomicity_analyzer.refs import Ref, last_name

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_CALL_DEPTH = 3
_MOST_EXPORTED = 24


class Use(NamedTuple):
    """An access or a colorcheck, in a function itself or through the calls on its call chain."""

    color: Color
    # The data, in the terms of the chain's first function.
    place: Ref
    chain: CallChain
    # "read", "write" or "check"
    kind: str
    # Whether it bears on the result of the first call on the chain.
    is_returned: bool = True
    # False for a field that never changes, such as the lock of a colored object.
    is_data: bool = True

    @property
    def event(self) -> Event:
        return self.chain[0].event

    @property
    def is_own(self) -> bool:
        return len(self.chain) == 1


class Release(NamedTuple):
    event: Event
    # None for all of them.
    colors: list[Color] | None


class Sections:
    def __init__(self, project: Project) -> None:
        self._project = project
        self.palette = Palette(project)
        self._own: dict[Function, list[Use]] = {}
        self._all: dict[tuple[Function, int], list[Use]] = {}
        self._releases: dict[Function, list[Release]] = {}

    def subroutines(self) -> Iterator[Function]:
        """The functions that may run beside another thread on data that it can have."""
        callers = self._project.callers
        for function in self._project.bodies:
            if function.key != MODULE_BODY and not callers.is_building(function):
                yield function

    def own(self, function: Function) -> list[Use]:
        """The uses whose section, unless a caller has the color, lasts until this function exits."""
        if function not in self._own:
            self._releases[function] = []
            uses = [use for event in function.events for use in self._uses_at(function, event)]
            uses += self._commented_checks(function)
            self._own[function] = sorted(uses, key=lambda use: use.event.index)
        return self._own[function]

    def _uses_at(self, function: Function, event: Event) -> Iterator[Use]:
        palette, chain = self.palette, (Site(function, event),)
        if event.op in ACCESSES:
            find = palette.of_variable if event.op in BINDINGS else palette.of_container
            if color := find(function, event.ref):
                is_data = event.op not in BINDINGS or self._project.resolver.index.is_changed(
                    last_name(event.ref)
                )
                yield Use(color, event.ref, chain, "write" if event.op in WRITES else "read", True, is_data)
        elif event.op in (Op.YIELD, Op.AWAIT):
            self._releases[function].append(Release(event, None))
        elif event.op is Op.RELEASE:
            self._releases[function].append(Release(event, self._named(function, event.ref) or None))
        elif event.op is Op.CALL and (verb := palette.verb_of(function, event)):
            place = _steered(event)
            colors = self._named(function, place) if place else []
            if verb == "colorcheck":
                yield from (Use(color, place, chain, "check") for color in colors)
            elif verb in ("color_release", "color_temp_release"):
                self._releases[function].append(Release(event, colors or None))
        elif event.op is Op.CALL:
            op = container_call(event)
            if op is not None and (color := palette.of_container(function, event.ref[:-1])):
                yield Use(color, event.ref[:-1], chain, "write" if op in WRITES else "read")
            given = (
                argument.ref for argument in event.arguments if argument.keyword not in ("args", "*", "**")
            )
            for ref in filter(None, (event.ref[:-1], *given)):
                yield from (Use(color, ref, chain, "check") for color in palette.of_object(function, ref))

    def _named(self, function: Function, place: Ref) -> list[Color]:
        """What an annotation means: the colors of the value, or else that of the variable."""
        colors = self.palette.of_object(function, place)
        return colors or list(filter(None, [self.palette.of_container(function, place)]))

    def _commented_checks(self, function: Function) -> Iterator[Use]:
        for line, text in self.palette.checks.get(function.module, ()):
            event = next((event for event in function.events if event.line >= line), None)
            if event is not None and function.line <= line <= function.end_line:
                root, *steps = text.split(".")
                kind = next((kind for kind in ("c:", "p:") if function.binder(kind + root)), "g:")
                place = (kind + root, *steps)
                for color in self._named(function, place) if root.isidentifier() and all(steps) else ():
                    yield Use(color, place, (Site(function, event),), "check")

    def releases(self, function: Function) -> list[Release]:
        self.own(function)
        return self._releases[function]

    def uses(self, function: Function, depth: int = _CALL_DEPTH) -> list[Use]:
        """Its own and its callees', in order. A call's colorchecks come before what the callee does."""
        if (function, depth) not in self._all:
            uses = list(self.own(function))
            for call in self._project.bodies[function].calls if depth else ():
                if call.callee is not function and call.callee.name not in CONSTRUCTORS:
                    uses += self._lift(function, call, depth - 1)
            self._all[function, depth] = sorted(uses, key=lambda use: use.event.index)
        return self._all[function, depth]

    def _lift(self, function: Function, call: Invocation, depth: int) -> list[Use]:
        callee, lifted = call.callee, dict[object, Use]()
        theirs = self.uses(callee, depth)
        results = [event for event in callee.events if event.op is Op.RETURN] if theirs else []
        returned = NO_DEPS.union(
            *(event.deps | control_deps(callee, event) for event in results if event.value != ("=None",))
        )
        for use in theirs:
            holder = translate(use.color.holder, callee, call.arguments, function)
            if len(lifted) < _MOST_EXPORTED and (not holder or holder[0][0] != "?"):
                is_returned = use.is_returned and use.event.index in returned
                place = translate(use.place, callee, call.arguments, function)
                chain = (Site(function, call.event), *use.chain)
                made = Use(use.color._replace(holder=holder), place, chain, use.kind, is_returned)
                lifted.setdefault((made.color, use.kind, is_returned), made)
        return list(lifted.values())

    def is_released(self, function: Function, color: Color, after: Event, before: Event) -> bool:
        return any(
            after.index < release.event.index <= before.index and color in (release.colors or [color])
            for release in self.releases(function)
        )

    def held(self, function: Function, event: Event) -> dict[Color, Use]:
        """The colors that the function may hold as `event` runs, each with the use that entered it."""
        held: dict[Color, Use] = {}
        for use in self.own(function):
            if use.event.index > event.index:
                break
            if use.color not in held and (use.event is event or use.event.reaches(event)):
                if not self.is_released(function, use.color, use.event, event):
                    held[use.color] = use
        return held

    def is_held_by_callers(self, function: Function, color: Color) -> bool:
        """Whether every call of it that is in sight is made inside a section of that color."""
        calls = self._project.callers.of.get(function, ())
        if not calls or function in self._project.callers.spawned:
            return False
        return all(
            color._replace(holder=translate(color.holder, function, call.arguments, caller))
            in self.held(caller, call.event)
            for caller, call in calls
        )


def _steered(call: Event) -> Ref:
    """The place that `color_release(obj)` or `color_release(obj, "field")` names."""
    refs = [argument.ref for argument in call.arguments]
    if not refs or refs[0] == ("=None",):
        return ()
    return (*refs[0], refs[1][0][2:-1]) if len(refs) > 1 and refs[1][0].startswith("='") else refs[0]


def depends_on(function: Function, later: Event, earlier: Event) -> bool:
    """Whether the value of `earlier` flows into `later`, or decides whether it runs."""
    return earlier.index in later.deps | control_deps(function, later)


def sections_of(project: Project) -> Sections:
    return project.derived(Sections)
