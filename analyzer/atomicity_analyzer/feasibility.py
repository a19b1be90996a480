"""Whether the guards on the way to some events can all hold together. z3 decides.

Only what cannot change is trusted: constants, parameters, and variables that nothing writes after
construction. Any other test may come out either way, so it constrains nothing.
"""

import ast
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from atomicity_analyzer.facts import Formula, Function
from atomicity_analyzer.linking.objects import Body, CallChain
from atomicity_analyzer.refs import Ref, is_attribute, is_constant, last_name

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# Values that are not numbers are numbers far away; these two are false.
_NONE, _EMPTY = -(10**30), -(10**30) - 1


class Feasibility:
    def __init__(self, bodies: dict[Function, Body], is_changed: Callable[[str], bool]) -> None:
        self._bodies = bodies
        self._is_changed = is_changed

    def in_one_call(self, *chains: CallChain) -> bool:
        """Whether one call of the chains' common first function can reach the end of each."""
        return _satisfiable(tuple(part for chain in chains for part in self._conditions(chain, 0)))

    def in_parallel(self, *chains: CallChain) -> bool:
        """Whether a thread for each chain can reach its end, when `self` is one object for all."""
        return _satisfiable(tuple(p for thread, t in enumerate(chains) for p in self._conditions(t, thread)))

    def _conditions(self, chain: CallChain, thread: int) -> Iterator[Formula]:
        given: dict[str, Formula] = {}
        for depth, (function, event) in enumerate(chain):
            frame = f"{thread}:{function.module.path}:{function.key}"
            if depth == 0 and function.receiver:
                given = {function.receiver: ("name", "self")}
            term = functools.partial(self._term, function, frame, given)
            for guard in event.context.guards:
                if guard.kind not in ("maybe", "handler"):
                    if test := _known(function.events[guard.decision].test, guard.arm, term):
                        yield test
            if depth + 1 < len(chain):
                callee = chain[depth + 1].function
                calls = (c for c in self._bodies[function].calls if c.event is event and c.callee is callee)
                arguments = next((call.arguments for call in calls), {"*": None})
                defaults = [p for p in callee.parameters if is_constant(p.default) and "*" not in arguments]
                given = {"p:" + parameter.name: term(parameter.default) for parameter in defaults}
                given |= {root: term(argument.ref) for root, argument in arguments.items() if argument}

    def _term(self, function: Function, frame: str, given: dict[str, Formula], ref: Ref) -> Formula:
        root, steps = ref[0], ref[1:]
        if is_constant(ref):
            return ("number", _number(root[1:]))
        if root[0] not in "pg" or not all(
            is_attribute(step) and not self._is_changed(step) for step in steps
        ):
            return ()
        if root[0] == "g":
            base = () if self._is_changed(last_name((root,))) else ("name", f"{function.module.path}:{root}")
        else:
            base = given.get(root, ("name", f"{frame}:{root}"))
        if not steps:
            return base
        return ("name", ".".join((base[1], *steps))) if base and base[0] == "name" else ()


def _known(test: Formula, truth: bool, term: Callable[[Ref], Formula]) -> Formula:
    """What follows from a test having come out as `truth`, with its unknown parts left out."""
    if not test:
        return ()
    if test[0] == "not":
        return _known(test[1], not truth, term)
    if test[0] in ("and", "or"):
        parts = [_known(part, truth, term) for part in test[1:]]
        if (test[0] == "and") == truth:
            return ("and", *filter(None, parts)) if any(parts) else ()
        return ("or", *parts) if all(parts) else ()
    operands = [
        term(part[1]) if part and part[0] == "ref" else ()
        for part in ([test] if test[0] == "ref" else test[1:])
    ]
    if not operands or not all(operands):
        return ()
    atom = ("true" if test[0] == "ref" else test[0], *operands)
    return atom if truth else ("not", atom)


@functools.lru_cache(maxsize=4096)
def _number(literal: str) -> float:
    try:
        value = ast.literal_eval(literal)
    except (ValueError, SyntaxError):
        value = literal
    if isinstance(value, int | float):
        return int(value) if isinstance(value, bool) else value
    if not value:
        return _NONE if value is None else _EMPTY
    return 10**30 + int.from_bytes(literal.encode(errors="replace"), "big")


def _atoms(formula: Formula) -> Iterator[Sequence[Formula]]:
    if formula[0] in ("and", "or", "not"):
        for part in formula[1:]:
            yield from _atoms(part)
    else:
        yield formula[1:]


@functools.lru_cache(maxsize=4096)
def _satisfiable(conditions: tuple[Formula, ...]) -> bool:
    conditions = tuple(dict.fromkeys(conditions))
    atoms = [operands for condition in conditions for operands in _atoms(condition)]
    uses = Counter(term for operands in atoms for term in operands if term[0] == "name")
    if all(count == 1 for count in uses.values()) and all(
        any(t[0] == "name" for t in terms) for terms in atoms
    ):
        return True

    import z3

    def encode(formula: Formula) -> Any:
        head, *parts = formula
        if head in ("name", "number"):
            return z3.Real(ascii(parts[0])) if head == "name" else z3.RealVal(parts[0])
        values = [encode(part) for part in parts]
        if head == "true":
            return z3.And(*(values[0] != false for false in (0, _NONE, _EMPTY)))
        if head in _COMPARISONS:
            left, right = values
            results = (left == right, left != right, left < right, left <= right, left > right, left >= right)
            return results[_COMPARISONS.index(head)]
        return {"and": z3.And, "or": z3.Or, "not": z3.Not}[head](*values)

    solver = z3.SimpleSolver()
    # A limit on work rather than on time, so that the answer is the same on a busy machine.
    solver.set("rlimit", 200_000)
    solver.add(*map(encode, conditions))
    return bool(solver.check() != z3.unsat)
