"""What the walk knows of a value: where it lives, and which events it came from."""

from typing import NamedTuple

from atomicity_analyzer.facts import NO_DEPS, Deps, Formula
from atomicity_analyzer.refs import UNKNOWN, Ref, argument_of, is_constant, is_stable


class Value(NamedTuple):
    ref: Ref = UNKNOWN
    deps: Deps = NO_DEPS
    copies: Deps = NO_DEPS
    test: Formula = ()

    @property
    def formula(self) -> Formula:
        return self.test or (() if self.ref == UNKNOWN else ("ref", self.ref))


def either(first: Value, second: Value, chosen: Deps = NO_DEPS) -> Value:
    """One value for two, between which the decisions `chosen` choose. It keeps the ref that says the most."""
    if first is second:
        return first
    ref = first.ref if _rank(first.ref) >= _rank(second.ref) else second.ref
    if first.ref != second.ref and len(first.ref) == len(second.ref) == 1:
        # Two parameters that may have been swapped, as when locks are put in order.
        if first.ref[0][0] == second.ref[0][0] == "p":
            ref = UNKNOWN
    copies = first.copies | second.copies
    if copies:  # what one arm computes from does not arrive unchanged
        copies -= (first.deps - first.copies) | (second.deps - second.copies)
    return Value(ref, first.deps | second.deps | chosen, copies, ("unknown",))


def _rank(ref: Ref) -> int:
    if is_constant(ref):
        return 0
    if ref[0][0] == "?":
        return 1
    if ref[0][0] == "t":
        return 3 if argument_of(ref[-1]) else 2
    # In `options or DEFAULTS`, the global is the one of which something is known.
    return 4 if not is_stable(ref) else 6 if len(ref) == 1 and ref[0][0] == "g" else 5


def element_of(ref: Ref, step: str) -> Ref:
    if ref[0][0] == "t" and len(ref) == 2 and (element := argument_of(ref[1])):
        return element
    return (*ref, step)
