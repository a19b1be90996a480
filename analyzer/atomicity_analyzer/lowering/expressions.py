"""Expressions, in the order of evaluation. Each gives a value and leaves its events behind."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

from atomicity_analyzer.facts import DEEP_COPY, NO_DEPS, Argument, Deps, Formula, Guard, Op
from atomicity_analyzer.lowering.recorder import Recorder
from atomicity_analyzer.lowering.values import Value, either, element_of
from atomicity_analyzer.operations import FUNCTIONS
from atomicity_analyzer.refs import (
    COMPUTED,
    DETACHED,
    UNKNOWN,
    Ref,
    argument_of,
    attribute_by_key,
    called,
    is_constant,
    last_name,
)
from atomicity_model.effects import VIEWS

_COMPARISONS = {
    ast.Eq: "==", ast.NotEq: "!=", ast.Is: "==", ast.IsNot: "!=",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip
_DISPLAYS = {
    ast.List: "t:list", ast.ListComp: "t:list", ast.Set: "t:set", ast.SetComp: "t:set",
    ast.Dict: "t:dict", ast.DictComp: "t:dict", ast.Tuple: "t:tuple", ast.GeneratorExp: "t:tuple",
}  # fmt: skip
# These consume their argument in one step of the interpreter.
_COPIES = {"list": "t:list", "sorted": "t:list", "tuple": "t:tuple", "set": "t:set", "frozenset": "t:tuple"}
_PICKS = frozenset({"min", "max", "next", "random.choice", "random.sample"})
_LAZY = frozenset({"g:enumerate", "g:reversed", "g:iter", "g:zip"})
_THREAD_ARGUMENTS = {"Timer": 2, "Thread": 3, "start_new_thread": 1, "apply_async": 1}
_OPERATORS = frozenset(
    f"operator.{prefix}{name}"
    for name in "add sub mul truediv floordiv mod pow lshift rshift xor concat".split()
    for prefix in ("", "i")
)
_PRINCIPAL_KEYWORDS = frozenset({"target", "function", "default_factory", "factory", "lock", "fget"})
_ANNOTATION_CALLS = {f"atomicity.mama.{op}": op for op in (Op.RELEASE, Op.DOWNGRADE, Op.ACQUIRE)}


class Expressions(Recorder):
    def evaluate(self, node: ast.expr, load: Op = Op.LOAD) -> Value:
        if type(node) is ast.Name:
            return self._name(node, load)
        if type(node) is ast.Attribute:
            base = self.evaluate(node.value, Op.BASE)
            return self.load(node, (*base.ref, node.attr), base.deps, load)
        return _HANDLERS.get(type(node), Expressions._other)(self, node)

    def load(self, node: ast.expr, ref: Ref, deps: Deps, op: Op = Op.LOAD) -> Value:
        if self.is_private(ref) or (op is Op.BASE and ref == ("p:self", "__class__")):
            return Value(ref, deps)
        event = self.emit(op, node, ref, deps)
        event.base, own = deps, frozenset((event.index,))
        if (stored := self.stored.get(ref)) is None:
            return Value(ref, deps | own if deps else own, own)
        return Value(ref, deps | own | stored.deps, own | stored.copies)

    def bind(self, target: ast.expr, value: Value) -> None:
        raise NotImplementedError

    def _name(self, node: ast.Name, load: Op) -> Value:
        name = node.id
        if self.in_class and name in self.in_class.attributes:
            return Value(self.in_class.attributes[name][-1])
        if (value := self.locals.get(name)) is not None:
            return value
        ref = (self.outer_root(name),)
        if ref[0][0] == "c" or (ref[0][0] == "g" and name in self.file.variables):
            return self.load(node, ref, NO_DEPS, load)
        return Value(ref)

    def _constant(self, node: ast.Constant) -> Value:
        value = node.value
        if isinstance(value, str | bytes):
            return Value(("=" + repr(value[:80]),))
        huge = isinstance(value, int) and value.bit_length() > 64
        return Value(("=1e99" if huge else "=" + repr(value),))

    def _formatted(self, node: ast.JoinedStr) -> Value:
        start = node.values[0] if node.values else None
        prefix = start.value if isinstance(start, ast.Constant) else ""
        return Value(("t:str", called(len(self.events), ("=" + repr(prefix),))), self._other(node).deps)

    def _other(self, node: ast.AST) -> Value:
        deps = NO_DEPS
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                deps |= self.evaluate(child).deps
        return Value(UNKNOWN, deps)

    def _binary(self, node: ast.BinOp) -> Value:
        left, right = self.evaluate(node.left), self.evaluate(node.right)
        ref = COMPUTED
        if left.ref[0] == "t:list":
            ref = left.ref
        elif left.ref[0].startswith(("='", '="')):
            ref = ("t:str", called(len(self.events), left.ref))
        return Value(ref, left.deps | right.deps)

    def _unary(self, node: ast.UnaryOp) -> Value:
        operand = self.evaluate(node.operand)
        if isinstance(node.op, ast.Not):
            return Value(UNKNOWN, operand.deps, test=("not", operand.formula))
        if isinstance(node.op, ast.USub) and is_constant(operand.ref):
            return Value(("=-" + operand.ref[0][1:],))
        return Value(UNKNOWN, operand.deps)

    def _boolean(self, node: ast.BoolOp) -> Value:
        outer, is_and = self.context, isinstance(node.op, ast.And)
        result = value = self.evaluate(node.values[0])
        tests = [value.formula]
        for before, operand in zip(node.values, node.values[1:], strict=False):
            decision = self.decide(before, value, "operator")
            self.assume(Guard(decision, is_and))
            value = self.evaluate(operand)
            result = either(result, value, frozenset((decision,)))
            tests.append(value.formula)
        self.context = outer
        return result._replace(test=("and" if is_and else "or", *tests))

    def _conditional(self, node: ast.IfExp) -> Value:
        decision = self.decide(node.test, self.evaluate(node.test), "operator")
        outer, arms = self.context, []
        for arm, branch in ((True, node.body), (False, node.orelse)):
            self.assume(Guard(decision, arm))
            arms.append(self.evaluate(branch))
            self.context = outer
        return either(arms[0], arms[1], frozenset((decision,)))

    def _compare(self, node: ast.Compare) -> Value:
        left, left_node = self.evaluate(node.left), node.left
        deps = left.deps
        tests: list[Formula] = []
        for operator, right_node in zip(node.ops, node.comparators, strict=True):
            if isinstance(operator, ast.In | ast.NotIn):
                right = self.evaluate(right_node, Op.BASE)
                container, key = _behind_views(right.ref), self.text(left_node)
                if attribute := attribute_by_key(container, left.ref):
                    deps |= self.load(node, attribute, right.deps).deps
                    test = ("ref", attribute)
                else:
                    deps |= self.operate(Op.CONTAINS, node, right, left.deps, key)
                    test = ("ref", (*container, f"[{key}]", DETACHED))
                tests.append(test if isinstance(operator, ast.In) else ("not", test))
            else:
                right = self.evaluate(right_node)
                tests.append((_COMPARISONS[type(operator)], left.formula, right.formula))
            deps |= right.deps
            left, left_node = right, right_node
        return Value(UNKNOWN, deps, test=tests[0] if len(tests) == 1 else ("and", *tests))

    def operate(self, op: Op, node: ast.expr, container: Value, deps: Deps = NO_DEPS, key: str = "") -> Deps:
        """Record an operation on a container. `deps` are those of the key, or else of what is added."""
        if self.is_private(container.ref):
            return NO_DEPS
        event = self.emit(op, node, _behind_views(container.ref), deps)
        event.key, event.base, event.keyed = key, container.deps, deps if key else NO_DEPS
        return frozenset((event.index,))

    def _subscript(self, node: ast.Subscript) -> Value:
        base, index = self.evaluate(node.value, Op.BASE), self.evaluate(node.slice)
        if isinstance(node.slice, ast.Slice):
            own = self.operate(Op.SNAPSHOT, node, base, index.deps)
            return self._copy("t:list", base, index.deps | own)
        return self.item(node, base, index)

    def item(self, node: ast.Subscript, base: Value, index: Value) -> Value:
        key = self.text(node.slice)
        if attribute := attribute_by_key(base.ref, index.ref):
            value = self.load(node, attribute, base.deps)
            self.events[-1].key = key
            return value
        own = self.operate(Op.ITEM, node, base, index.deps, key)
        if own:
            self.events[-1].deps |= base.deps
        if isinstance(node.value, ast.Call) and base.ref[0][0] == "t" and (source := self._copied(base)):
            self.operate(Op.PICK, node, Value(source))
        return Value(element_of(base.ref, f"[{key}]"), base.deps | index.deps | own, own)

    def _copy(self, kind: str, source: Value, deps: Deps) -> Value:
        element = self.elements(source.ref)[0]
        return Value((kind, called(len(self.events), element)), source.deps | deps)

    def elements(self, ref: Ref) -> list[Ref]:
        """What iteration yields; two refs if it yields pairs."""
        number = len(self.events)
        if len(ref) == 2 and ref[0] in _LAZY and argument_of(ref[1]):
            inner = self.elements(argument_of(ref[1]))
            return (
                [UNKNOWN, inner[0]] if ref[0] == "g:enumerate" else [UNKNOWN] if ref[0] == "g:zip" else inner
            )
        if len(ref) > 2 and ref[-2] in VIEWS and ref[-1][0] == "(":
            value = element_of(ref[:-2], f"[#{number}v]")
            return {"items": [UNKNOWN, value], "values": [value], "keys": [UNKNOWN]}[ref[-2]]
        return [element_of(ref, f"[#{number}]")]

    def begin_loop(self, target: ast.expr, iterable: ast.expr, is_async: bool) -> None:
        source = self.evaluate(iterable, Op.BASE)
        deps = source.deps | self.operate(Op.ITERATE, iterable, source, source.deps)
        self.enter_loop(self.decide(iterable, Value(UNKNOWN, deps), "for"))
        if is_async:
            self.emit(Op.AWAIT, iterable)
        parts = self.elements(source.ref)
        if isinstance(target, ast.Tuple) and len(parts) == len(target.elts) == 2:
            for name, part in zip(target.elts, parts, strict=True):
                self.bind(name, Value(part, deps))
        else:
            self.bind(target, Value(parts[0] if len(parts) == 1 else UNKNOWN, deps))

    def enter_loop(self, decision: int) -> None:
        self.context = self.context._replace(loops=(*self.context.loops, decision))
        self.assume(Guard(decision, True, "loop"))

    def _comprehension(self, node: ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp) -> Value:
        outer, before, in_class = self.context, dict(self.locals), self.in_class
        self.in_class, deps = None, NO_DEPS
        for clause in node.generators:
            # These names hide any global or cell that is spelled the same.
            self.locals |= {n.id: Value() for n in ast.walk(clause.target) if isinstance(n, ast.Name)}
            self.begin_loop(clause.target, clause.iter, bool(clause.is_async))
            deps |= self.events[self.context.loops[-1]].deps
            for test in clause.ifs:
                self.assume(Guard(self.decide(test, self.evaluate(test), "if"), True))
        if isinstance(node, ast.DictComp):
            deps |= self.evaluate(node.key).deps
        element = self.evaluate(node.value if isinstance(node, ast.DictComp) else node.elt)
        self.context, self.locals, self.in_class = outer, before, in_class
        return Value((_DISPLAYS[type(node)], called(len(self.events), element.ref)), deps | element.deps)

    def _display(self, node: ast.List | ast.Set | ast.Tuple | ast.Dict) -> Value:
        deps, element = NO_DEPS, tuple[str, ...]()
        for part in [*node.keys, *node.values] if isinstance(node, ast.Dict) else node.elts:
            if part is not None and type(part) is not ast.Constant:
                value = self.evaluate(part)
                deps, element = deps | value.deps, value.ref
        if isinstance(node, ast.Tuple) and len({type(part) for part in node.elts}) > 1:
            element = ()
        return Value((_DISPLAYS[type(node)], called(len(self.events), element)), deps)

    def _named(self, node: ast.NamedExpr) -> Value:
        value = self.evaluate(node.value)
        self.bind(node.target, value)
        return value

    def _lambda(self, node: ast.Lambda) -> Value:
        return Value(self.file.define(node, self, ()))

    def _suspend(self, node: ast.Await | ast.Yield | ast.YieldFrom) -> Value:
        value = self.evaluate(node.value) if node.value else Value()
        event = self.emit(Op.AWAIT if isinstance(node, ast.Await) else Op.YIELD, node, (), value.deps)
        event.value, event.copies = value.ref, value.copies
        return value if isinstance(node, ast.Await) else Value()

    def _call(self, node: ast.Call) -> Value:
        if isinstance(node.func, ast.Attribute):
            receiver = self.evaluate(node.func.value, Op.BASE)
            callee = Value((*receiver.ref, node.func.attr), receiver.deps)
        else:
            receiver, callee = None, self.evaluate(node.func, Op.BASE)
        name = self.dotted(callee.ref)
        uses_container = (
            name in _COPIES or name in _PICKS or name in FUNCTIONS or name in ("len", "dict", "sum")
        )
        values, arguments, deps = self._arguments(node, Op.BASE if uses_container else Op.LOAD)
        if name and values and (result := self._builtin(name, node, values, deps)) is not None:
            return result
        if (
            callee.ref[-1] == "get"
            and values
            and (attribute := attribute_by_key(callee.ref[:-1], values[0].ref))
        ):
            return self.load(node, attribute, deps)
        event = self.emit(Op.CALL, node, callee.ref, deps | callee.deps)
        event.arguments, event.base = arguments, callee.deps
        if isinstance(node.func, ast.Attribute):
            self.absorb(node.func.value, deps)
            event.key = self.text(node.func.value)
            if node.func.attr == "__setitem__":
                event.value = arguments[-1].ref if arguments else UNKNOWN
        own = frozenset((event.index,))
        result_ref = (*callee.ref, called(event.index, _principal(callee.ref, arguments)))
        if receiver is not None:
            result_ref = self._method_result(node, receiver, values, arguments) or result_ref
        return Value(result_ref, event.deps | own, own)

    def _arguments(self, node: ast.Call, load: Op) -> tuple[list[Value], tuple[Argument, ...], Deps]:
        values, arguments, deps = [], [], NO_DEPS
        given = [("*", a.value) if isinstance(a, ast.Starred) else ("", a) for a in node.args]
        for keyword, part in _for_a_thread(node, given + [(k.arg or "**", k.value) for k in node.keywords]):
            # A thread's arguments are kept apart, since each may reach another parameter.
            spread = keyword == "args" and isinstance(part, ast.Tuple | ast.List) and part.elts
            for each in spread or [part]:
                value = self.evaluate(each, load)
                values.append(value)
                deps |= value.deps
                ref = value.ref if value.ref[0][0] != "?" or not _is_scalar(each) else ("t:int",)
                place = (each.lineno, each.col_offset + 1)
                arguments.append(Argument(keyword, ref, value.deps, self.text(each), *place, value.copies))
        return values, tuple(arguments), deps

    def _method_result(
        self, node: ast.Call, receiver: Value, values: list[Value], arguments: tuple[Argument, ...]
    ) -> Ref:
        assert isinstance(node.func, ast.Attribute)
        method, base = node.func.attr, node.func.value
        if method in ("get", "setdefault") and arguments:
            return element_of(receiver.ref, f"[{arguments[0].text}]")
        if method in ("pop", "popleft"):
            return (*element_of(receiver.ref, "[]"), DETACHED)
        if method in ("append", "add", "extend") and values and receiver.ref[0][0] == "t":
            if isinstance(base, ast.Name) and base.id in self.locals and len(receiver.ref) == 2:
                element = self.elements(values[0].ref)[0] if method == "extend" else values[0].ref
                ref = (receiver.ref[0], called(int(receiver.ref[1][1:]), element))
                self.locals[base.id] = Value(ref, receiver.deps | values[0].deps)
        if method == "copy" and not values:
            return (*receiver.ref, DETACHED)
        return ()

    def _copied(self, value: Value) -> Ref:
        """The container of which a value is a copy."""
        sources = [self.events[index] for index in sorted(value.deps) if 0 <= index < len(self.events)]
        return next((event.ref for event in reversed(sources) if event.op is Op.SNAPSHOT), ())

    def write(self, node: ast.expr | ast.stmt, place: Ref, value: Value, base: Deps = NO_DEPS) -> Ref:
        event = self.emit(Op.STORE, node, place, value.deps)
        event.value, event.copies, event.base = value.ref, value.copies, base
        self.stored[place] = value
        if value.ref != place:
            self.detach(place)
        return place

    def _builtin(self, name: str, node: ast.Call, values: list[Value], deps: Deps) -> Value | None:
        """The result of a call that is really an access, or None for an ordinary call."""
        first = values[0]
        if name == "len":
            own = self.operate(Op.SIZE, node, first)
            return Value(UNKNOWN, deps | own, own)
        if name in _COPIES or name in ("dict", "sum"):
            own = self.operate(Op.SNAPSHOT, node, first)
            if name == "sum":
                return Value(UNKNOWN, deps | own)
            return self._copy(_COPIES.get(name, "t:dict"), first, deps | own)
        if name in _PICKS and len(node.args) == (2 if name == "random.sample" else 1):
            source = (first.ref[0][0] == "t" and self._copied(first)) or _behind_views(first.ref)
            if (name != "next" or source != first.ref) and all(k.arg != "default" for k in node.keywords):
                return Value(UNKNOWN, deps | self.operate(Op.PICK, node, Value(source)))
        if name == "copy.deepcopy":
            # It walks its argument in Python, unlike the shallow copies.
            self.operate(Op.ITERATE, node, first, key=DEEP_COPY)
        if name in FUNCTIONS:
            return Value(UNKNOWN, deps | self.operate(FUNCTIONS[name], node, first, deps - first.deps))
        if name == "type" and len(values) == 1:
            return Value((*first.ref, "__class__"), deps)
        if name == "bool":
            return Value(UNKNOWN, deps, test=first.formula)
        if name == "vars":
            return Value((*first.ref, "__dict__"), deps)
        if name in _OPERATORS:
            return Value(COMPUTED, deps)
        if name == "typing.cast" and len(values) == 2:
            self.give_type(values[1].ref, self.file.hints(node.args[0], self) if node.args else [])
            return values[1]
        attribute = values[1].ref[0][2:-1] if len(values) > 1 and values[1].ref[0].startswith("='") else ""
        if name in _ANNOTATION_CALLS:
            key = (f"[{self.text(node.args[1])}]",) if len(node.args) > 1 else ()
            self.emit(_ANNOTATION_CALLS[name], node, first.ref + ((attribute,) if attribute else key))
            return Value()
        if attribute.isidentifier() and name in ("getattr", "hasattr"):
            value = self.load(node, (*first.ref, attribute), first.deps)
            return value if name == "getattr" else Value(UNKNOWN, value.deps, test=value.formula)
        if attribute.isidentifier() and name == "setattr" and len(values) == 3:
            self.write(node, (*first.ref, attribute), values[2], first.deps)
            return Value()
        return None


def _for_a_thread(call: ast.Call, given: list[tuple[str, ast.expr]]) -> Iterator[tuple[str, ast.expr]]:
    """Arguments, with a thread's own under the keywords `args` and `kwargs:NAME`, however they were given."""
    position = _THREAD_ARGUMENTS.get(getattr(call.func, "attr", None) or getattr(call.func, "id", ""))
    for index, (keyword, part) in enumerate(given):
        if keyword == "kwargs" and isinstance(part, ast.Dict) and part.keys:
            for key, value in zip(part.keys, part.values, strict=True):
                yield from [("kwargs", key)] if key and not isinstance(key, ast.Constant) else []
                yield f"kwargs:{key.value!s}" if isinstance(key, ast.Constant) else "kwargs", value
        else:
            yield keyword or ("args" if index == position else ""), part


def _is_scalar(node: ast.expr) -> bool:
    """Whether an expression of unknown type gives a number, a truth value or a string."""
    if isinstance(node, ast.BinOp):
        return _is_scalar(node.left) or _is_scalar(node.right)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id == "len"
    return isinstance(node, ast.Compare | ast.UnaryOp | ast.Constant)


def _principal(callee: Ref, arguments: tuple[Argument, ...]) -> Ref:
    for argument in arguments:
        if argument.keyword in _PRINCIPAL_KEYWORDS:
            return argument.ref
    position = 1 if last_name(callee) == "Timer" else 0
    if len(arguments) > position and not arguments[position].keyword:
        return arguments[position].ref
    return ()


def _behind_views(ref: Ref) -> Ref:
    """The container that a view or a lazy iterator walks."""
    while True:
        if len(ref) > 2 and ref[-2] in VIEWS and ref[-1][0] == "(":
            ref = ref[:-2]
        elif len(ref) == 2 and ref[0] in _LAZY and argument_of(ref[1]):
            ref = argument_of(ref[1])
        else:
            return ref


_HANDLERS: dict[type, Callable[[Expressions, Any], Value]] = {
    ast.Constant: Expressions._constant,
    ast.JoinedStr: Expressions._formatted,
    ast.BinOp: Expressions._binary,
    ast.UnaryOp: Expressions._unary,
    ast.BoolOp: Expressions._boolean,
    ast.IfExp: Expressions._conditional,
    ast.Compare: Expressions._compare,
    ast.Subscript: Expressions._subscript,
    ast.NamedExpr: Expressions._named,
    ast.Lambda: Expressions._lambda,
    ast.Call: Expressions._call,
    **dict.fromkeys((ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp), Expressions._comprehension),
    **dict.fromkeys((ast.List, ast.Set, ast.Tuple, ast.Dict), Expressions._display),
    **dict.fromkeys((ast.Await, ast.Yield, ast.YieldFrom), Expressions._suspend),
}
