"""Access paths: how facts name an object without knowing what it is.

A ref is a root and then steps. Locals are substituted away, so after `cache = self._cache` the expression
`cache[key].hits` is `("p:self", "_cache", "[key]", "hits")`.

Roots: `p:` a parameter of this or an enclosing function, `c:` a closure cell, `g:` a global or builtin,
`i:` something imported inside a function, `d:` a nested definition, `t:` a display of a built-in type,
`=` a constant, `?` anything else.
Steps: an attribute, `[key]` an element, `[#n]` what iteration yields, `(n` the result of the call that is
event n, and `!`, the same object after it was taken out of the place that the steps before it name.
"""

from atomicity_model.dependence import Ref as Ref

UNKNOWN: Ref = ("?",)
# The result of an operator.
COMPUTED: Ref = ("?+",)
NONE: Ref = ("=None",)
DETACHED = "!"
# Stands in for an attribute where an object is itself a built-in container.
CONTENTS = "<contents>"
FALSY = frozenset({"=None", "=False", "=0", "=''"})


class Called(str):
    """A call step. It keeps the one argument that can decide what the result is."""

    __slots__ = ("argument",)
    argument: Ref


def called(event: int, argument: Ref = ()) -> Called:
    step = Called(f"({event}")
    step.argument = argument
    return step


def argument_of(step: str) -> Ref:
    return step.argument if isinstance(step, Called) else ()


def is_attribute(step: str) -> bool:
    return step[0] not in "[(!"


def is_constant(ref: Ref) -> bool:
    return len(ref) == 1 and ref[0][0] == "="


def is_stable(ref: Ref) -> bool:
    """Whether the ref is a path from a parameter, cell or global, so that others may reach it too."""
    return ref[0][0] in "pcgi" and not any(step[0] in "(!" for step in ref)


def attribute_by_key(container: Ref, key: Ref) -> Ref:
    """The attribute that `thing.__dict__["name"]` is, or ()."""
    name = key[0][2:-1] if container[-1] == "__dict__" and key[0].startswith("='") else ""
    return (*container[:-1], name) if name.isidentifier() else ()


def last_name(ref: Ref) -> str:
    """The last attribute, or else the root's name."""
    for step in ref[:0:-1]:
        if is_attribute(step):
            return step
    return ref[0][2:].rpartition(".")[2] if ref and ref[0][1:2] == ":" else ""


def split_elements(ref: Ref) -> tuple[Ref, Ref]:
    """The path of the outermost container, and the element steps that follow it."""
    end = len(ref)
    while end > 1 and ref[end - 1][0] == "[":
        end -= 1
    return ref[:end], ref[end:]


def show(ref: Ref) -> str:
    """The ref much as it would be written."""
    text = ref[0][2:] if ref[0][1:2] == ":" else ref[0].partition(":")[2] or "..."
    for step in ref[1:]:
        if step[0] == "[":
            text += "[...]" if step[1] == "#" else step
        elif step[0] == "(":
            text += "()"
        elif step not in (DETACHED, CONTENTS):
            text += "." + step
    return text


def shape(ref: Ref) -> tuple[object, ...]:
    """The ref without its event numbers, so that it compares equal after an edit elsewhere."""
    if ref and ref[0][0] == "?":
        ref = ("?", *ref[1:])
    return tuple(shape(s.argument) if isinstance(s, Called) else "[" if s[0] == "[" else s for s in ref)
