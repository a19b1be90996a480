"""The colors that a project's source gives its data: by comments, by calls of the API, or by inference."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import PurePath
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.colors.fields import Field
from atomicity_analyzer.colors.inference import Group, infer
from atomicity_analyzer.facts import Argument, Class, Event, Function, Module, Op
from atomicity_analyzer.linking.objects import Variable
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.refs import Ref, is_attribute, last_name, show, split_elements
from atomicity_model.directives import find_directives

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_API = "atomicity.colorama."
_VERBS = frozenset(
    "color colorprop decolor getcolorid colorcheck color_release color_temp_release color_reacquire".split()
)
_QUOTED = re.compile(r"""["'](\w+)["']""")
_MOST_HOPS = 3

# A variable, whether it is reached through an instance or through its class.
Key = tuple[Class | Module | Function, str]


class Paint(NamedTuple):
    """One declaration of a color."""

    name: str
    # Each object gets a color of its own from it.
    per_object: bool
    module: Module
    line: int
    # What a `color` comment would call the same color; "" if none can.
    spelling: str = ""
    inferred: bool = False


class Color(NamedTuple):
    name: str
    # The object whose own color it is, as the function in hand names it; () for a color that all share.
    holder: Ref
    inferred: bool


class Palette:
    def __init__(self, project: Project) -> None:
        self._project = project
        self._resolver = project.resolver
        # What is colored: a variable, the object in a variable, all instances, or an object in a local.
        self.fields: dict[Key, Paint] = {}
        self.values: dict[Key, Paint] = {}
        self.classes: dict[Class, Paint] = {}
        self._locals: dict[tuple[Function, Ref], Paint] = {}
        # Classes and variables that get a color somewhere, though source cannot follow which.
        self._sometimes: set[Class | Key] = set()
        self.colored_modules: set[Module] = set()
        self.checks: dict[Module, list[tuple[int, str]]] = defaultdict(list)
        self.groups: dict[Module, list[Group]] = {}
        self._given: dict[Function, list[tuple[Function, dict[str, Argument]]]] = defaultdict(list)
        for spawn in project.callers.spawns:
            self._given[spawn.target].append((spawn.site.function, spawn.arguments))
        for module in project.modules.values():
            text = project.texts[module.path]
            if "atomicity" in text and "color" in text:
                self._read_comments(module, text)
                self._read_calls(module, "color")
        for module in tuple(self.colored_modules):
            self._read_calls(module, "colorprop")
        for module in project.modules.values():
            self._add_inferred(module)
        self._field_names = {name for _, name in self.fields}
        self._by_owner: dict[object, list[Paint]] = defaultdict(list)
        for (owner, _), paint in self.fields.items():
            self._by_owner[owner].append(paint)

    def verb_of(self, function: Function, call: Event) -> str:
        """Which function of `atomicity.colorama` a call is of, or ""."""
        name = last_name(call.ref)
        if name not in _VERBS:
            return ""
        found = self._resolver.objects(function, call.ref)
        return name if any(each.kind == "external" and each.of == _API + name for each in found) else ""

    # Reading declarations

    def _read_comments(self, module: Module, text: str) -> None:
        lines = text.split("\n")
        for directive in find_directives(text, "color", "colorcheck"):
            line = directive.line
            if directive.verb == "colorcheck":
                self.checks[module].append((line, directive.first_word))
                continue
            while line < len(lines) and lines[line - 1].lstrip()[:1] in ("", "#"):
                line += 1
            self.colored_modules.add(module)
            self._paint_line(module, line, directive.first_word)

    def _paint_line(self, module: Module, line: int, name: str) -> None:
        is_painted = False
        for variable, value in self._assigned_on(module, line):
            spelling = name or f"self.{variable.name}"
            paint = _commented(spelling, _owner_name(variable), variable.scope == "instance", module, line)
            self.fields[variable[:2]], is_painted = paint, True
            if value[-1][0] == "(":
                self.values[variable[:2]] = paint
        for cls in () if is_painted else module.classes.values():
            if 0 <= cls.line - line <= len(cls.decorators):
                self.classes[cls] = _commented(name or "self", cls.name, True, module, line)

    def _assigned_on(self, module: Module, line: int) -> Iterator[tuple[Variable, Ref]]:
        for cls in module.classes.values():
            for name, at in cls.lines.items():
                if at == line and (value := cls.attributes[name][-1])[-1][0] != "d":
                    yield self._resolver.classes.variable(cls, name, False), value
        for function in module.functions.values():
            for event in function.events if function.line <= line <= function.end_line else ():
                if event.op is Op.STORE and event.line <= line:
                    ends = (function.events[index].end_line for index in event.deps if index >= 0)
                    variable = line <= max([event.line, *ends]) and self._variable(function, event.ref)
                    if variable:
                        yield variable, event.value

    def _read_calls(self, module: Module, verb: str) -> None:
        for function in module.functions.values():
            for call in function.events:
                if call.op is Op.CALL and call.arguments and self.verb_of(function, call) == verb:
                    self.colored_modules.add(module)
                    self._paint_call(function, call, verb)

    def _paint_call(self, function: Function, call: Event, verb: str) -> None:
        target = call.arguments[0].ref
        second, listed = (
            _argument(call, 1, "name" if verb == "color" else "colored"),
            _argument(call, 2, "fields"),
        )
        names = _QUOTED.findall(listed.text) if listed else []
        result = (*call.ref, f"({call.index}")
        stores = (
            e for e in function.events[call.index :] if e.op is Op.STORE and e.value in (result, target)
        )
        homes = [
            home for ref in (target, *(e.ref for e in stores)) if (home := self._variable(function, ref))
        ]
        classes = [each.of for each in self._resolver.objects(function, target) if each.kind == "instance"]
        is_self = target == (function.receiver,) and function.owner is not None
        label = str(homes[0]) if homes else classes[0].name if classes else call.arguments[0].text

        if verb == "colorprop":
            source = self._paint_of(function, second.ref) if second else None
            paint = source[0] if source and not source[0].per_object else None
        elif second is not None and second.ref[0][:2] in ("='", '="'):
            paint = Paint(second.ref[0][2:-1], False, function.module, call.line, second.ref[0][2:-1])
        else:
            is_single = bool(homes) and homes[0].scope != "instance" and not names
            paint = Paint(".".join([label, *names[:1]]), not is_single, function.module, call.line)

        if listed is not None and names:
            for variable in (
                self._resolver.classes.variable(c, name, False) for c in classes for name in names
            ):
                self._sometimes.add(variable[:2])
                if paint is not None:
                    self.fields[variable[:2]] = paint
            return
        self._sometimes.update(classes, (home[:2] for home in homes))
        if paint is None or listed is not None:
            return
        if is_self and function.owner is not None:
            self.classes[function.owner] = paint
            return
        self.values.update((home[:2], paint) for home in homes)
        self._locals[function, result] = self._locals[function, target] = paint

    def _add_inferred(self, module: Module) -> None:
        self.groups[module] = infer(module)
        for group in self.groups[module] if self._project.options.get("colorama.infer", True) else ():
            for variable in self.variables_of(module, group):
                if not self.is_colored(variable):
                    name = f"{_owner_name(variable)}.{group.name}"
                    self.fields[variable[:2]] = Paint(
                        name, group.scope == "instance", module, 0, inferred=True
                    )

    def variables_of(self, module: Module, group: Group) -> list[Variable]:
        return [self._linked(module, field) for field in group.fields if field.scope != "foreign"]

    def _linked(self, module: Module, field: Field) -> Variable:
        if field.scope in ("module", "cell"):
            return Variable(module.functions[field.owner] if field.owner else module, field.name, field.scope)
        return self._resolver.classes.variable(
            module.classes[field.owner], field.name, field.scope == "class"
        )

    # Questions

    def _variable(self, function: Function, place: Ref) -> Variable | None:
        if place[0][0] in "t=?" or (len(place) > 1 and not is_attribute(place[-1])):
            return None
        return variable_at(self._resolver, function, place)

    def declaration_of(self, variable: Variable) -> Paint | None:
        """The explicit color of a variable or of what it holds."""
        paint = self.values.get(variable[:2]) or self.fields.get(variable[:2])
        if (paint is None or paint.inferred) and isinstance(variable.owner, Class):
            paint = self._of_class(variable.owner)
        return paint if paint and not paint.inferred else None

    def is_colored(self, variable: Variable) -> bool:
        """Whether the program may give it a color of its own."""
        owner = variable.owner
        if variable[:2] in self._sometimes or self.declaration_of(variable):
            return True
        family = (owner, *self._resolver.classes.descendants(owner)) if isinstance(owner, Class) else ()
        return any(cls in self._sometimes or cls in self.classes for cls in family)

    def _of_class(self, cls: Class) -> Paint | None:
        lineage = self._resolver.classes.lineage(cls) if self.classes else ()
        return next((self.classes[ancestor] for ancestor in lineage if ancestor in self.classes), None)

    def _paint_of(self, function: Function, ref: Ref) -> tuple[Paint, Ref] | None:
        """The color of a whole object, with the object that a color for each belongs to."""
        if not self.colored_modules:
            return None
        if paint := self._locals.get((function, ref)):
            return paint, ref
        variable = self._variable(function, ref) if self.values else None
        if variable and (paint := self.values.get(variable[:2])):
            return paint, ref[:-1]
        for each in self._resolver.objects(function, ref) if self.classes else ():
            if each.kind == "instance" and (paint := self._of_class(each.of)):
                return paint, ref
        return None

    def _of_whole(self, function: Function, ref: Ref, hops: int = 0) -> Color | None:
        if found := self._paint_of(function, ref):
            return _color(*found)
        binder = function.binder(ref[0]) if len(ref) == 1 and ref[0][0] == "p" else None
        if binder is None or hops >= _MOST_HOPS or not (self._locals or self.values):
            return None
        calls = [(caller, call.arguments) for caller, call in self._project.callers.of.get(binder, ())]
        given = [(caller, arguments.get(ref[0])) for caller, arguments in calls + self._given.get(binder, [])]
        colors = {argument and self._of_whole(caller, argument.ref, hops + 1) for caller, argument in given}
        color = colors.pop() if len(colors) == 1 else None
        return color._replace(holder=ref) if color and color.holder else color

    def of_variable(self, function: Function, place: Ref) -> Color | None:
        """What reading or assigning `place` enters."""
        variable = self._variable(function, place) if last_name(place) in self._field_names else None
        paint = self.fields.get(variable[:2]) if variable else self._by_name(function, place)
        whole = (
            self._of_whole(function, place[:-1]) if len(place) > 1 and (not paint or paint.inferred) else None
        )
        return whole or (_color(paint, place[:-1]) if paint else None)

    def _by_name(self, function: Function, place: Ref) -> Paint | None:
        """For an object of unknown class: the one explicitly colored field of that name in the same file."""
        if (
            len(place) < 2
            or function.module not in self.colored_modules
            or place[-1] not in self._field_names
        ):
            return None
        owners = [cls for cls in function.module.classes.values() if (cls, place[-1]) in self.fields]
        paint = self.fields[owners[0], place[-1]] if len(owners) == 1 else None
        return (
            paint
            if paint and not paint.inferred and not self._resolver.objects(function, place[:-1])
            else None
        )

    def of_container(self, function: Function, ref: Ref) -> Color | None:
        """A container has the color of the variable that holds it, unless it has its own."""
        place = split_elements(ref)[0]
        return self._of_whole(function, place) or self.of_variable(function, place)

    def of_object(self, function: Function, ref: Ref) -> list[Color]:
        """What a colorcheck of `ref` enters."""
        if ref[0][0] in "t=?":
            return []
        if whole := self._of_whole(function, ref):
            return [whole]
        paints = [
            paint
            for each in self._resolver.objects(function, ref)
            if each.kind == "instance"
            for ancestor in self._resolver.classes.lineage(each.of)
            for paint in self._by_owner.get(ancestor, ())
        ]
        return list(
            dict.fromkeys(_color(paint, ref) for paint in paints if paint.per_object or not paint.inferred)
        )


def _color(paint: Paint, holder: Ref) -> Color:
    return Color(paint.name, holder if paint.per_object else (), paint.inferred)


def _owner_name(variable: Variable) -> str:
    return module_name(variable.owner) if isinstance(variable.owner, Module) else variable.owner.name


def module_name(module: Module) -> str:
    """As the runtime names a module's colors."""
    file = PurePath(module.path)
    return file.parent.name if file.stem == "__init__" else file.stem


def _commented(name: str, owner: str, has_instances: bool, module: Module, line: int) -> Paint:
    is_own = name == "self" or name.startswith("self.")
    return Paint(owner + name[4:] if is_own else name, is_own and has_instances, module, line, name)


def _argument(call: Event, position: int, keyword: str) -> Argument | None:
    positional = [argument for argument in call.arguments if not argument.keyword]
    named = (argument for argument in call.arguments if argument.keyword == keyword)
    found = positional[position] if position < len(positional) else next(named, None)
    return None if found is None or found.ref == ("=None",) else found


def describe(color: Color) -> str:
    return color.name if color.holder[:1] in ((), ("p:self",)) else f"{color.name} of {show(color.holder)}"
