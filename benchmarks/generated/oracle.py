"""Labels a generated program by running every interleaving of its tasks against their serial orders.

It shares no code with the product. Each function becomes a generator that yields before every access to
shared state, so a schedule is the order in which the tasks' generators are advanced.
"""

import ast
import contextlib
import itertools
import operator
import types

_CONTAINERS = (dict, list, set)


class _Lock:
    def __init__(self):
        self.is_held = False

    def acquire(self):
        yield self
        self.is_held = True

    def release(self):
        self.is_held = False
        yield from ()

    __enter__ = acquire

    def __exit__(self, *error):
        return self.release()


class _Steps(ast.NodeTransformer):
    """Sends each operation of a function through `Machine.call`."""

    sites = itertools.count()

    def call(self, *parts):
        return ast.YieldFrom(
            ast.Call(ast.Name("CALL", ast.Load()), [ast.Constant(next(self.sites)), *parts], [])
        )

    def through(self, name, *parts):
        return self.call(ast.Name(name, ast.Load()), *parts)

    def visit_FunctionDef(self, node):
        if node.name != "run":
            decorators, node.decorator_list = node.decorator_list, []
            self.generic_visit(node)
            node.decorator_list = decorators
            node.body += ast.parse("yield from ()").body
        return node

    def visit_Call(self, node):
        self.generic_visit(node)
        return self.call(node.func, *node.args)

    def visit_Attribute(self, node):
        return self.through("getattr", self.visit(node.value), ast.Constant(node.attr))

    def visit_Subscript(self, node):
        return self.through("GETITEM", self.visit(node.value), self.visit(node.slice))

    def visit_Compare(self, node):
        self.generic_visit(node)
        if not isinstance(node.ops[0], ast.In | ast.NotIn):
            return node
        found = self.through("CONTAINS", node.comparators[0], node.left)
        return found if isinstance(node.ops[0], ast.In) else ast.UnaryOp(ast.Not(), found)

    def visit_UnaryOp(self, node):
        self.generic_visit(node)
        if isinstance(node.op, ast.Not):
            node.operand = self.through("bool", node.operand)
        return node

    def visit_If(self, node):
        self.generic_visit(node)
        node.test = self.through("bool", node.test)
        return node

    def visit_Assign(self, node):
        target, value = node.targets[0], self.visit(node.value)
        if isinstance(target, ast.Name | ast.Tuple):
            return ast.Assign([target], value)
        is_item = isinstance(target, ast.Subscript)
        key = self.visit(target.slice) if is_item else ast.Constant(target.attr)
        kept = ast.Assign([ast.Name("VALUE", ast.Store())], value)
        parts = self.visit(target.value), key, ast.Name("VALUE", ast.Load())
        return [kept, ast.Expr(self.through("SETITEM" if is_item else "setattr", *parts))]

    def visit_AugAssign(self, node):
        if isinstance(node.target, ast.Name):
            return self.generic_visit(node)
        target = ast.unparse(node.target)
        if isinstance(node.target, ast.Subscript):  # the container is evaluated once
            target = f"HOLDER[{ast.unparse(node.target.slice)}]"
        text = f"HOLDER = {ast.unparse(node.target.value)}\n{target} = {target} + 0"
        holder, update = ast.parse(text).body
        update.value.op, update.value.right = node.op, node.value
        return [self.visit(holder), *self.visit(update)]

    def visit_With(self, node):
        text = f"MANAGER = {ast.unparse(node.items[0].context_expr)}\nMANAGER.__enter__()\n"
        tree = ast.parse(text + "try:\n pass\nfinally:\n MANAGER.__exit__()")
        tree.body[-1].body = node.body
        return self.visit(tree).body

    def visit_For(self, node):
        text = f"ITEMS = iter({ast.unparse(node.iter)})\n"
        tree = ast.parse(text + f"while ({node.target.id} := next(ITEMS, ...)) is not ...:\n pass")
        tree.body[-1].body = node.body
        return self.visit(tree).body


class Machine:
    """One execution of a program."""

    def __init__(self, code, changing):
        self.changing, self.seen, self.sites = changing, [], set()
        self.names = {
            "CALL": self.call,
            "GETITEM": operator.getitem,
            "SETITEM": operator.setitem,
            "CONTAINS": operator.contains,
        }
        exec(code, self.names)
        self.names["threading"] = types.SimpleNamespace(Lock=_Lock)
        building = self.names["build"]()
        try:
            while True:
                next(building)
        except StopIteration as done:
            self.thing, methods = done.value
        self.tasks = [method(who) for who, method in enumerate(methods, 1)]
        self.histories = [[] for _ in methods]
        self.results, self.waits = {}, {}
        for number in range(len(methods)):
            self.advance(number)

    def call(self, site, function, *arguments):
        self.sites.add(site)
        if function in (getattr, setattr):
            hook = getattr(type(arguments[0]), arguments[1], None)
            if isinstance(hook, property):
                return (
                    yield from (hook.fget if function is getattr else hook.fset)(arguments[0], *arguments[2:])
                )
            is_shared = arguments[1] in self.changing
        elif isinstance(function, type) and function.__name__ in self.names:
            made = object.__new__(function)
            yield from made.__init__(*arguments)
            return made
        elif isinstance(function, types.FunctionType | types.MethodType):
            return (yield from function(*arguments))
        else:
            subject = getattr(function, "__self__", None)
            is_shared = function is next or any(
                isinstance(each, _CONTAINERS) for each in (subject, *arguments[:1])
            )
        if is_shared:
            yield None
        result = function(*arguments)
        if is_shared:
            self.seen.append(_describe(result, {}))
        return result

    def advance(self, number):
        self.seen = self.histories[number]
        self.seen.append(None)
        try:
            self.waits[number] = next(self.tasks[number])
        except StopIteration as done:
            self.results[number] = done.value
        except Exception as error:
            self.results[number] = type(error).__name__

    def abandon(self):
        """A `finally` may take further steps as its generator is closed."""
        for task in self.tasks:
            while task.gi_frame is not None:
                with contextlib.suppress(Exception):
                    task.close()

    def runnable(self):
        left = (number for number in range(len(self.tasks)) if number not in self.results)
        return [number for number in left if not (self.waits[number] and self.waits[number].is_held)]

    def outcome(self):
        static = {
            name: value
            for name, value in vars(type(self.thing)).items()
            if not hasattr(value, "__get__") and name[0] != "_"
        }
        return _describe((self.thing, static, sorted(self.results.items())), {})


def _describe(value, numbers):
    """A value's structure, in which two references to one object differ from two equal objects."""
    if isinstance(value, tuple):
        return tuple(_describe(part, numbers) for part in value)
    if not isinstance(value, _CONTAINERS) and not hasattr(value, "__dict__"):
        return repr(value) if isinstance(value, int | str | None) else type(value).__name__
    if id(value) in numbers:
        return "object", numbers[id(value)][0]
    numbers[id(value)] = len(numbers), value
    parts = value if isinstance(value, _CONTAINERS) else vars(value)
    parts = parts if isinstance(parts, list) else sorted(parts.items() if isinstance(parts, dict) else parts)
    return type(value).__name__, _describe(tuple(parts), numbers)


def is_buggy(source, within_one_run=False):
    """Whether some interleaving ends in a way that no serial order does.

    With `within_one_run`, it may take only the paths that the tasks take when run one after the other.
    """
    tree = ast.parse(source)
    functions = [
        node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef) and node.name != "__init__"
    ]
    nodes = [node for function in functions for node in ast.walk(function)]
    changing = {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }
    changing |= {
        node.args[1].value for node in nodes if getattr(getattr(node, "func", None), "id", "") == "setattr"
    }
    code = compile(ast.fix_missing_locations(_Steps().visit(tree)), "<generated>", "exec")

    serial, paths, machine = set(), set(), Machine(code, changing)
    machine.abandon()
    for order in itertools.permutations(range(len(machine.tasks))):
        machine = Machine(code, changing)
        for number in order:
            while number not in machine.results:
                machine.advance(number)
        serial.add(machine.outcome())
        paths = paths or machine.sites

    # Two schedules that have shown each task the same values, and left the same state, go on alike.
    visited, pending = set(), [()]
    while pending:
        schedule, machine = pending.pop(), Machine(code, changing)
        for number in schedule:
            machine.advance(number)
        while (state := (machine.outcome(), *map(tuple, machine.histories))) not in visited:
            visited.add(state)
            if not (choices := machine.runnable()):
                if state[0] not in serial and (not within_one_run or machine.sites <= paths):
                    return True
                break
            pending += [(*schedule, number) for number in choices[1:]]
            schedule += (choices[0],)
            machine.advance(choices[0])
        machine.abandon()
    return False
