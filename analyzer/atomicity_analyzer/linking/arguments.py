"""Matching the arguments of a call, or of a hand-over to a thread, with the callee's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

from atomicity_analyzer.facts import NO_DEPS, Argument, Event, Function, Op
from atomicity_analyzer.refs import UNKNOWN, Ref, last_name, show


def bind(callee: Function, receiver: Ref, arguments: Sequence[Argument]) -> dict[str, Argument]:
    """The arguments by the root of their parameter. The key "*" is there if some were unpacked."""
    bound = {}
    positional = [parameter.name for parameter in callee.parameters if not parameter.kind]
    if receiver and positional:
        bound["p:" + positional.pop(0)] = Argument("", receiver, NO_DEPS, show(receiver), 0, 0)
    for argument in arguments:
        if argument.keyword in ("*", "**"):
            bound["*"] = argument
            positional.clear()
        elif argument.keyword:
            bound["p:" + argument.keyword] = argument
        elif positional:
            bound["p:" + positional.pop(0)] = argument
    return bound


def spawn_arguments(call: Event, position: int | None = None) -> tuple[Ref, list[Argument]]:
    """The function that a call hands to another thread, and the arguments that it will get."""
    name = last_name(call.ref)
    positional = [argument for argument in call.arguments if not argument.keyword]
    given = [argument._replace(keyword="") for argument in call.arguments if argument.keyword == "args"]
    given += [a._replace(keyword=a.keyword[7:]) for a in call.arguments if a.keyword.startswith("kwargs:")]
    for argument in call.arguments:
        if argument.keyword in ("target", "function"):
            return argument.ref, given
    if position is None:
        position = 1 if name in ("Timer", "Thread", "run_in_executor") else 0
    if len(positional) <= position:
        return UNKNOWN, []
    rest = positional[position + 1 :]
    if "map" in name:
        rest = [argument._replace(ref=(*argument.ref, f"[#{call.index}]")) for argument in rest]
    elif name in ("submit", "to_thread"):
        rest += [argument for argument in call.arguments if argument.keyword not in ("", "args")]
    elif name != "run_in_executor":
        rest = given
    return positional[position].ref, rest


def translate(ref: Ref, callee: Function, arguments: dict[str, Argument], caller: Function) -> Ref:
    """A callee's ref in its caller's terms. What the caller cannot name gets an unknown root."""
    if not ref:
        return ref
    root = ref[0]
    if root in arguments:
        return arguments[root].ref + ref[1:]
    if root[0] in "pc" and callee.binder(root) is not caller.binder(root):
        return ("?", *ref[1:])
    if root[0] == "g" and callee.module is not caller.module:
        return (f"i:{callee.module.name}.{root[2:]}", *ref[1:])
    return ("?", *ref[1:]) if root[0] == "?" else ref


class Spawner(NamedTuple):
    """A helper that runs a function that it is given on another thread."""

    # The root of the parameter that is run.
    target: str
    # The call that hands it over.
    call: Event

    def handed(self, helper: Function, receiver: Ref, call: Event) -> tuple[Ref, list[Argument]]:
        """As `spawn_arguments`, for a call of the helper."""
        bound = bind(helper, receiver, call.arguments)
        named = sum(not parameter.kind for parameter in helper.parameters) - bool(receiver)
        extra = [argument for argument in call.arguments if not argument.keyword][named:]
        unpacked = {"p:" + parameter.name for parameter in helper.parameters if parameter.kind == "*"}
        arguments = []
        for argument in spawn_arguments(self.call)[1]:
            if argument.ref[0] in unpacked:
                arguments += extra
            elif argument.keyword != "**":
                outer = bound.get(argument.ref[0])
                arguments.append(argument._replace(ref=outer.ref + argument.ref[1:] if outer else UNKNOWN))
        return (bound[self.target].ref, arguments) if self.target in bound else (UNKNOWN, [])


def spawner(function: Function) -> Spawner | None:
    """The parameter, its own or of a function around it, that a function starts as a thread or submits."""
    for event in function.events:
        if event.op is Op.CALL and event.arguments and last_name(event.ref) in ("Thread", "Timer", "submit"):
            target = spawn_arguments(event)[0]
            if len(target) == 1 and target[0][0] == "p" and target[0] != function.receiver:
                return Spawner(target[0], event)
    return None
