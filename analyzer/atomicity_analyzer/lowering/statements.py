"""Statements: bindings and control flow. Each says how control leaves it, or "" if it may fall through."""

import ast
from collections.abc import Callable
from typing import Any

from atomicity_analyzer.facts import FOREVER, NO_DEPS, Attempt, Formula, Guard, Op
from atomicity_analyzer.lowering.expressions import Expressions
from atomicity_analyzer.lowering.values import Value
from atomicity_analyzer.refs import COMPUTED, UNKNOWN, Ref, attribute_by_key, called, is_constant, is_stable
from atomicity_model.directives import Directive

# How a block ended, with the locals and the guards at its end.
_Outcome = tuple[str, dict[str, Value], tuple[Guard, ...]]


class Statements(Expressions):
    def block(self, statements: list[ast.stmt]) -> str:
        comments = self.file.pending_comments
        for statement in statements:
            if comments:
                self._annotate(statement.lineno - 1, 0)
            leaves = _HANDLERS.get(type(statement), Statements._nothing)(self, statement)
            if comments and not hasattr(statement, "body"):
                self._annotate(statement.end_lineno or 0, 0)
            if leaves:
                return leaves
        if comments and statements:
            last = statements[-1]
            self._annotate(self.file.next_code_line(last.end_lineno or 0) - 1, last.col_offset + 1)
        return ""

    def _annotate(self, through: int, column: int) -> None:
        """Turn this function's release, downgrade and acquire comments, up to a line, into events."""
        for comment in self.file.take_comments(self.function, through, column):
            for ref in self._commented(comment):
                place = ast.Pass(lineno=comment.line, col_offset=comment.column - 1)
                self.emit(Op(comment.verb), place, ref)

    def _commented(self, comment: Directive) -> list[Ref]:
        try:
            node = ast.parse(comment.argument, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return []
        start, lines = len(self.events), self.file.lines
        self.file.lines = [comment.argument]
        refs = [self.evaluate(part).ref for part in (node.elts if isinstance(node, ast.Tuple) else [node])]
        self.file.lines = lines
        del self.events[start:]
        return refs

    def bind(self, target: ast.expr, value: Value) -> None:
        self._store(target, value)

    def _store(self, target: ast.expr, value: Value) -> Ref:
        """Bind a target, and give the place that now holds the value if others may reach it."""
        if isinstance(target, ast.Name):
            return self.bind_name(target.id, target, value)
        if isinstance(target, ast.Attribute):
            base = self.evaluate(target.value, Op.BASE)
            self.absorb(target.value, value.deps)
            return self.write(target, (*base.ref, target.attr), value, base.deps)
        if isinstance(target, ast.Subscript):
            base, index = self.evaluate(target.value, Op.BASE), self.evaluate(target.slice)
            return self._put(target, base, index, value)
        if isinstance(target, ast.Tuple | ast.List):
            for part in target.elts:
                self._store(part, Value(UNKNOWN, value.deps, value.copies))
        elif isinstance(target, ast.Starred):
            self._store(target.value, value)
        return ()

    def bind_name(self, name: str, node: ast.expr | ast.stmt, value: Value) -> Ref:
        if self.in_class:
            self.in_class.attributes.setdefault(name, []).append(value.ref)
            self.in_class.lines.setdefault(name, node.lineno)
            self.in_class.annotated.discard(name)
            return ()
        at_top = self.function.parent is None and self.function.key[0] == "<"
        if name not in self.locals or name in self.function.cells:
            if at_top or name in self.globals or name in self.nonlocals or name in self.function.cells:
                if at_top and value.ref[0][0] in "id" and len(value.ref) == 1:
                    self.file.module.names.setdefault(name, []).append(value.ref)
                    return ()
                return self.write(node, (self.outer_root(name),), value)
        if value.ref == UNKNOWN:
            value = value._replace(ref=self.unknown(name), test=value.test or ("unknown",))
        elif is_constant(value.ref) or value.ref == COMPUTED:
            # A later iteration of a loop may see another value, so a guard must not trust this one.
            value = value._replace(test=("unknown",))
        self.locals[name] = value
        return ()

    def _put(self, node: ast.Subscript, base: Value, index: Value, value: Value) -> Ref:
        if attribute := attribute_by_key(base.ref, index.ref):
            return self.write(node, attribute, value, base.deps)
        key = self.text(node.slice)
        self.absorb(node.value, value.deps | index.deps)
        if not self.is_private(base.ref):
            event = self.emit(Op.PUT, node, base.ref, value.deps)
            event.value, event.copies, event.key = value.ref, value.copies, key
            event.base, event.keyed = base.deps, index.deps
        return (*base.ref, f"[{key}]") if base.ref[0][0] != "t" else ()

    def _assign(self, node: ast.Assign) -> str:
        first = node.targets[0]
        if isinstance(first, ast.Tuple) and isinstance(node.value, ast.Tuple) and len(node.targets) == 1:
            if len(first.elts) == len(node.value.elts):
                self._assign_pairs(first.elts, node.value.elts)
                return ""
        self._assign_value(node.targets, node.value)
        return ""

    def _assign_pairs(self, targets: list[ast.expr], sources: list[ast.expr]) -> None:
        values = [self.evaluate(source) for source in sources]
        # Locals go first, so that the swap `old, self.items = self.items, []` detaches `old`.
        for target, value in sorted(
            zip(targets, values, strict=True), key=lambda p: type(p[0]) is not ast.Name
        ):
            self._store(target, value)

    def _assign_value(self, targets: list[ast.expr], source: ast.expr) -> Ref:
        value = self.evaluate(source)
        places = [place for target in targets if (place := self._store(target, value))]
        if places and is_stable(places[0]) and value.ref[-1][0] == "(":
            # A new object is now published, and its local names are aliases of that place.
            for node in (source, *targets):
                if isinstance(node, ast.Name) and node.id in self.locals:
                    self.locals[node.id] = value._replace(ref=places[0])
        return places[0] if places else ()

    def _annotated(self, node: ast.AnnAssign) -> str:
        target, hints = node.target, self.file.hints(node.annotation, self)
        if self.in_class and isinstance(target, ast.Name):
            if target.id not in self.in_class.attributes:
                self.in_class.annotated.add(target.id)
            self.in_class.attributes.setdefault(target.id, []).extend(hints or [UNKNOWN])
            self.in_class.lines.setdefault(target.id, node.lineno)
        if node.value is not None:
            place = self._assign_value([target], node.value)
        elif isinstance(target, ast.Attribute) and isinstance(target.value, ast.Name):
            place = (*self.evaluate(target.value, Op.BASE).ref, target.attr)
        else:
            place = ()
        if hints and isinstance(target, ast.Name) and target.id in self.locals and node.value is not None:
            self.give_type(self.locals[target.id].ref, hints)
        for hint in hints if place else ():
            self.emit(Op.DECLARE, target, place).value = hint
        return ""

    def _augmented(self, node: ast.AugAssign) -> str:
        target = node.target
        if isinstance(target, ast.Subscript):
            base, index = self.evaluate(target.value, Op.BASE), self.evaluate(target.slice)
            old = self.item(target, base, index)
        else:
            old = self.evaluate(target)
        operand = self.evaluate(node.value)
        result = Value(COMPUTED, old.deps | operand.deps)
        if isinstance(target, ast.Subscript):
            self._put(target, base, index, result)
        elif operand.ref[0] in ("t:list", "t:set", "t:dict") and old.copies:
            # The operator changes the container in place, in one step.
            self.operate(Op.DISCARD if isinstance(node.op, ast.Sub) else Op.ADD, target, old, operand.deps)
            self.absorb(target, operand.deps)
        elif isinstance(target, ast.Attribute):
            self.absorb(target.value, operand.deps)
            self.write(target, old.ref, result, self.events[max(old.copies)].base if old.copies else NO_DEPS)
        else:
            self._store(target, result)
        return ""

    def _delete(self, node: ast.Delete) -> str:
        for target in node.targets:
            if isinstance(target, ast.Subscript):
                base, index = self.evaluate(target.value, Op.BASE), self.evaluate(target.slice)
                op = Op.DISCARD if isinstance(target.slice, ast.Slice) else Op.REMOVE
                self.operate(op, target, base, index.deps, self.text(target.slice))
            elif isinstance(target, ast.Attribute):
                self.emit(Op.UNBIND, target, (*self.evaluate(target.value, Op.BASE).ref, target.attr))
        return ""

    def _expression(self, node: ast.Expr) -> str:
        self.evaluate(node.value)
        return ""

    def _assert(self, node: ast.Assert) -> str:
        self.decide(node.test, self.evaluate(node.test), "assert")
        return ""

    def finish(self, node: ast.expr | ast.stmt, result: ast.expr | None) -> str:
        value = self.evaluate(result) if result else Value(("=None",))
        event = self.emit(Op.RETURN, node, (), value.deps)
        event.value, event.copies, event.test = value.ref, value.copies, value.test
        return "return"

    def _return(self, node: ast.Return) -> str:
        return self.finish(node, node.value)

    def _raise(self, node: ast.Raise) -> str:
        value = self.evaluate(node.exc) if node.exc else Value()
        self.emit(Op.RAISE, node).value = value.ref
        return "raise"

    def _jump(self, node: ast.Break | ast.Continue) -> str:
        self.emit(Op.JUMP, node).key = "break" if isinstance(node, ast.Break) else "continue"
        self.jumps.append((self.locals, frozenset(guard.decision for guard in self.context.guards[-1:])))
        return "jump"

    def _nothing(self, node: ast.stmt) -> str:
        return ""

    def _declare(self, node: ast.Global | ast.Nonlocal) -> str:
        (self.globals if isinstance(node, ast.Global) else self.nonlocals).update(node.names)
        return ""

    def _import(self, node: ast.Import | ast.ImportFrom) -> str:
        package = ""
        if isinstance(node, ast.ImportFrom):
            package = "." * node.level + (f"{node.module}." if node.module else "")
        for alias in node.names:
            if alias.name == "*":
                self.file.module.star_imports.append(package[:-1] if package.strip(".") else package)
                continue
            self.emit(Op.IMPORT, node, ("i:" + package + alias.name,))
            bound = alias.name if alias.asname or package else alias.name.partition(".")[0]
            self.bind_name(alias.asname or bound, node, Value(("i:" + package + bound,)))
        return ""

    def _definition(self, node: ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef) -> str:
        decorators = tuple(self.evaluate(decorator, Op.BASE).ref for decorator in node.decorator_list)
        if isinstance(node, ast.ClassDef):
            outer = self.in_class
            self.in_class = self.file.define_class(node, self, decorators)
            ref: Ref = ("d:" + self.in_class.key,)
            self.block(node.body)
            self.in_class = outer
        else:
            ref = self.file.define(node, self, decorators)
        self.bind_name(node.name, node, Value(ref))
        return ""

    def _branch(self, guard: Guard, statements: list[ast.stmt] | Callable[[], str]) -> _Outcome:
        """Walk a block that may be skipped, and leave the walk's state as it was before."""
        outer, before, start = self.context, self.locals, len(self.events)
        self.locals = dict(before)
        self.assume(guard)
        leaves = statements() if callable(statements) else self.block(statements)
        if leaves == "return" or (leaves == "raise" and not any(a.caught for a in outer.attempts)):
            for event in self.events[start:]:
                if event.horizon == FOREVER:
                    event.horizon = len(self.events) - 1
        outcome = leaves, self.locals, self.context.guards
        self.context, self.locals = outer, before
        return outcome

    def _join(self, decision: int, outcomes: list[_Outcome]) -> str:
        """Go on after the arms of a statement. What follows depends on each decision that could leave."""
        alive = [outcome for outcome in outcomes if not outcome[0]]
        ways_out = {leaves for leaves, _, _ in outcomes if leaves}
        if not alive:
            return "jump" if "jump" in ways_out else "return" if "return" in ways_out else "raise"
        self.merge([names for _, names, _ in alive], frozenset((decision,)))
        if len(alive) == 1:
            kind = "raised" if ways_out == {"raise"} else "left"
            self.set_guards(
                tuple(g._replace(kind=kind) if g.decision == decision else g for g in alive[0][2])
            )
            return ""
        for _, _, guards in alive:
            exits = [g._replace(kind="maybe") for g in guards if g.decision > decision and g.kind != "raised"]
            if exits:
                self.assume(Guard(decision, True, "maybe"), *exits)
        return ""

    def _if(self, node: ast.If) -> str:
        test = self.evaluate(node.test)
        is_main = test.test == ("==", ("ref", ("g:__name__",)), ("ref", ("='__main__'",)))
        decision = self.decide(node.test, test, "main" if is_main else "if")
        arms = ((True, node.body), (False, node.orelse))
        return self._join(decision, [self._branch(Guard(decision, arm), body) for arm, body in arms])

    def _match(self, node: ast.Match) -> str:
        return self._cases(node.subject, self.evaluate(node.subject), node.cases)

    def _cases(self, place: ast.expr, subject: Value, cases: list[ast.match_case]) -> str:
        """The cases as a chain of `if` and `elif`."""
        case, *others = cases
        matched = self._pattern(place, case.pattern, subject)
        if case.guard:
            guard = self.evaluate(case.guard)
            matched = Value(UNKNOWN, matched.deps | guard.deps, test=("and", matched.formula, guard.formula))
        elif isinstance(case.pattern, ast.MatchAs) and case.pattern.pattern is None:
            return self.block(case.body)
        decision = self.decide(place, matched, "if")
        taken = self._branch(Guard(decision, True), case.body)
        rest = self._branch(
            Guard(decision, False), lambda: self._cases(place, subject, others) if others else ""
        )
        return self._join(decision, [taken, rest])

    def _pattern(self, place: ast.expr, pattern: ast.pattern, subject: Value) -> Value:
        """Bind what a pattern captures, and give the test of whether it matches."""
        deps = subject.deps
        tests: list[Formula] = []
        if isinstance(pattern, ast.MatchSingleton):
            tests.append(("==", subject.formula, ("ref", (f"={pattern.value}",))))
        elif isinstance(pattern, ast.MatchValue):
            is_literal = isinstance(pattern.value, ast.Constant)
            tests.append(("==", subject.formula, self.evaluate(pattern.value).formula if is_literal else ()))
        parts = [part for part in ast.iter_child_nodes(pattern) if isinstance(part, ast.pattern)]
        fields = (
            dict(zip(pattern.kwd_patterns, pattern.kwd_attrs, strict=True))
            if isinstance(pattern, ast.MatchClass)
            else {}
        )
        for part in parts:
            value = subject if isinstance(pattern, ast.MatchAs) else Value(UNKNOWN, subject.deps)
            if part in fields:
                value = self.load(place, (*subject.ref, fields[part]), subject.deps)
            inner = self._pattern(place, part, value)
            deps |= inner.deps
            tests.append(inner.test)
        if name := getattr(pattern, "name", None) or getattr(pattern, "rest", None):
            self.bind_name(name, place, subject if isinstance(pattern, ast.MatchAs) else Value(UNKNOWN, deps))
        return Value(UNKNOWN, deps, test=tests[0] if len(tests) == 1 else ("and", *tests))

    def _loop(self, node: ast.For | ast.AsyncFor | ast.While) -> str:
        tokens, jumps, self.jumps = self.begin_carrying(node), self.jumps, []
        outer, before, start = self.context, dict(self.locals), len(self.events)
        if isinstance(node, ast.While):
            endless = isinstance(node.test, ast.Constant) and bool(node.test.value)
            # The test runs on every iteration, so it is inside the loop.
            head = self.decide(node.test, Value(), "forever" if endless else "loop")
            self.context = outer._replace(loops=(*outer.loops, head))
            self.assume(Guard(self.decide(node.test, self.evaluate(node.test), "while"), True, "loop"))
        else:
            self.begin_loop(node.target, node.iter, isinstance(node, ast.AsyncFor))
        decision = self.context.guards[-1].decision
        self.block(node.body)
        self.context = outer
        for names, chosen in self.jumps:
            self.merge([dict(self.locals), names], chosen)
        self.merge([self.locals, before], frozenset((decision,)))
        self.jumps = jumps
        if tokens:
            self.end_carrying(tokens, start)
        if any(event.op is Op.RETURN for event in self.events[start:]):
            self.assume(Guard(decision, False, "maybe"))
        if node.orelse:
            self._branch(Guard(decision, False, "maybe"), node.orelse)
        breaks = (
            e.key == "break" and len(e.context.loops) == len(outer.loops) + 1 for e in self.events[start:]
        )
        return "return" if isinstance(node, ast.While) and endless and not any(breaks) else ""

    def _with(self, node: ast.With | ast.AsyncWith) -> str:
        outer, entered, suppresses = self.context, [], False
        for item in node.items:
            manager = self.evaluate(item.context_expr, Op.BASE)
            if isinstance(node, ast.AsyncWith):
                self.emit(Op.AWAIT, item.context_expr).key = "with"
            event = self.emit(Op.ENTER, item.context_expr, manager.ref, manager.deps)
            event.key = "async" if isinstance(node, ast.AsyncWith) else ""
            entered.append((item.context_expr, event))
            self.context = self.context._replace(withs=(*self.context.withs, event.index))
            if (
                isinstance(item.context_expr, ast.Call)
                and self.dotted(manager.ref[:-1]) == "contextlib.suppress"
            ):
                suppresses = True
                attempt = Attempt(event.index, "body", _error_names(item.context_expr.args))
                self.context = self.context._replace(attempts=(*self.context.attempts, attempt))
            if item.optional_vars is not None:
                given = (*manager.ref, "__enter__", called(event.index))
                self.bind(
                    item.optional_vars, Value(given, manager.deps | {event.index}, frozenset((event.index,)))
                )
        leaves = self.block(node.body)
        for expression, event in reversed(entered):
            self.emit(Op.EXIT, expression, event.ref, frozenset((event.index,)))
        self.context = outer if suppresses else outer._replace(guards=self.context.guards)
        if suppresses and leaves:  # what follows runs only if the body raised
            self.assume(Guard(attempt.number, False, "handler"))
        return "" if suppresses else leaves

    def _try(self, node: ast.Try | ast.TryStar) -> str:
        outer, before = self.context, dict(self.locals)
        number = self.decide(node.body[0], Value(), "try")
        caught = _error_names([handler.type for handler in node.handlers])

        def enter(part: str) -> None:
            self.context = self.context._replace(attempts=(*outer.attempts, Attempt(number, part, caught)))

        enter("body")
        leaves = self.block(node.body)
        # A handler runs because a lookup failed, so it depends on the lookups of the body.
        lookups = (Op.ITEM,) if "AttributeError" not in caught else (Op.ITEM, Op.LOAD)
        self.events[number].deps = frozenset(
            e.index for e in self.events[number:] if e.op in lookups or (e.op is Op.LOAD and e.key)
        )
        reached = dict(self.locals)
        if not leaves and node.orelse:
            enter("else")
            leaves = self.block(node.orelse)
        outcomes = [(leaves, self.locals, self.context.guards)]
        for handler in node.handlers:
            self.context = outer
            self.merge([dict(reached), before])
            enter("handler")
            if handler.name:
                self.locals[handler.name] = Value(self.unknown(handler.name))
            outcomes.append(self._branch(Guard(number, False, "handler"), handler.body))
        self.context = outer
        if node.finalbody:
            self.merge([dict(names) for _, names, _ in outcomes])
            enter("finally")
            if final := self.block(node.finalbody):
                self.context = outer
                return final
            self.context = outer
        return self._join(number, outcomes)


def _error_names(types: list[Any]) -> tuple[str, ...]:
    names: list[str] = []
    for node in types:
        if isinstance(node, ast.Tuple):
            names += _error_names(node.elts)
        else:
            names.append(getattr(node, "id", None) or getattr(node, "attr", "BaseException"))
    return tuple(names)


_HANDLERS: dict[type, Callable[[Statements, Any], str]] = {
    ast.Assign: Statements._assign,
    ast.AnnAssign: Statements._annotated,
    ast.AugAssign: Statements._augmented,
    ast.Delete: Statements._delete,
    ast.Expr: Statements._expression,
    ast.Assert: Statements._assert,
    ast.Return: Statements._return,
    ast.Raise: Statements._raise,
    ast.If: Statements._if,
    ast.Match: Statements._match,
    **dict.fromkeys((ast.Break, ast.Continue), Statements._jump),
    **dict.fromkeys((ast.Global, ast.Nonlocal), Statements._declare),
    **dict.fromkeys((ast.Import, ast.ImportFrom), Statements._import),
    **dict.fromkeys((ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef), Statements._definition),
    **dict.fromkeys((ast.For, ast.AsyncFor, ast.While), Statements._loop),
    **dict.fromkeys((ast.With, ast.AsyncWith), Statements._with),
    **dict.fromkeys((ast.Try, ast.TryStar), Statements._try),
}
