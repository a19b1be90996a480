"""Draws small programs of two or three tasks, whose idiom, spelling and protection vary independently."""

import ast
import random
import textwrap
from typing import NamedTuple

from idioms import IDIOMS
from rewrites import REWRITES, rewritten

_ACCESSORS = "def fetch(self):\n return self.x\ndef keep(self, value):\n self.x = value\n"
_LOCKED = _ACCESSORS.replace(":\n ", ":\n with self.lock:\n  ")
_PROPERTY = (
    "@property\ndef shown(self):\n return self.x\n@shown.setter\ndef shown(self, value):\n self.x = value\n"
)
# How `self.x` is made, read and written, and the methods that this takes.
STORAGES = {
    "attribute": ("self.x = {}", "self.x", "self.x = {}", ""),
    "nested object": ("self.state = Part(); self.state.x = {}", "self.state.x", "self.state.x = {}", ""),
    "dictionary item": ("self.table = {{'item': {}}}", "self.table['item']", "self.table['item'] = {}", ""),
    "list element": ("self.cells = [{}]", "self.cells[0]", "self.cells[0] = {}", ""),
    "class attribute": ("Thing.x = {}", "Thing.x", "Thing.x = {}", ""),
    "property": ("self.x = {}", "self.shown", "self.shown = {}", _PROPERTY),
    "accessors": ("self.x = {}", "self.fetch()", "self.keep({})", _ACCESSORS),
    "reflection": ("self.x = {}", "getattr(self, 'x')", "setattr(self, 'x', {})", ""),
}
# The body of the first task and of the others, with BODY for what the idiom does.
_WITH = "with self.lock:\n BODY"
PROTECTIONS = {
    "none": ("BODY",),
    "with": (_WITH,),
    "acquire and finally": ("self.lock.acquire()\ntry:\n BODY\nfinally:\n self.lock.release()",),
    "a manager": ("with Guard(self.lock):\n BODY",),
    "each access": ("BODY",),
    "a new lock": ("with threading.Lock():\n BODY",),
    "one task only": (_WITH, "BODY"),
    "a lock around other work": ("with self.lock:\n self.visits += 1\nBODY",),
    "a read of other work": ("try:\n BODY\nfinally:\n self.note = 'done'", "str(self.note)\nBODY"),
}
_PROGRAM = """
import threading, time
class Part:
 def __init__(self):
  self.size = 1
  self.rows = None
class Guard:
 def __init__(self, lock):
  self.lock = lock
 def __enter__(self):
  self.lock.acquire()
 def __exit__(self, *error):
  self.lock.release()
class Thing:
 def __init__(self):
  self.lock = threading.Lock()
  self.visits = 0
  self.note = ''
{state}
{methods}
def build():
 thing = Thing()
 return thing, [{tasks}]
def run():
 thing = Thing()
{threads}
 for thread in ({names}):
  thread.join()
"""
# Each thread ends before the next begins, in a way that orders nothing.
_THREAD = """
 thread{who} = threading.Thread(target=thing.{method}, args=({who},))
 thread{who}.start()
 while thread{who} in threading.enumerate():
  time.sleep(0.001)"""


class Program(NamedTuple):
    idiom: str
    storage: str
    protection: str
    tasks: int
    rewrites: tuple[str, ...]

    @property
    def source(self):
        state, first, *second = IDIOMS[self.idiom]
        made, load, store, methods = STORAGES[self.storage]
        if self.protection == "each access":
            made, load, store, methods = (*STORAGES["accessors"][:3], _LOCKED)
        fields = dict(field.split(" = ") for field in state.split("; "))
        lines = [made.format(fields.pop("x")), *(f"self.{name} = {value}" for name, value in fields.items())]
        shapes = PROTECTIONS[self.protection]
        bodies = {"first": (shapes[0], first)}
        if second or shapes[1:]:
            bodies["second"] = shapes[-1], (second or [first])[0]
        for name, (shape, body) in bodies.items():
            body = ast.unparse(_Storage(load, store).visit(ast.parse(body)))
            shape = shape.replace("\n BODY", "\n" + textwrap.indent(body, " ")).replace("BODY", body)
            methods += f"def {name}(self, who):\n{textwrap.indent(shape, ' ')}\n"
        tasks = list(enumerate(["first", *[list(bodies)[-1]] * (self.tasks - 1)], 1))
        program = _PROGRAM
        if made.startswith("Thing."):  # a lock of each instance would not cover it
            program, methods = (
                program.replace("self.lock = thr", "Thing.lock = thr"),
                methods.replace("self.lock", "Thing.lock"),
            )
        text = program.format(
            state=textwrap.indent("\n".join(lines), "  "),
            methods=textwrap.indent(methods, " "),
            tasks=", ".join(f"thing.{method}" for _, method in tasks),
            threads="".join(_THREAD.format(who=who, method=method) for who, method in tasks),
            names=", ".join(f"thread{who}" for who, _ in tasks),
        )
        return rewritten(text, *self.rewrites)


class _Storage(ast.NodeTransformer):
    def __init__(self, load, store):
        self.load, self.store = load, store

    def visit_Attribute(self, node):
        return (
            ast.parse(self.load, mode="eval").body
            if ast.unparse(node) == "self.x"
            else self.generic_visit(node)
        )

    def visit_Assign(self, node):
        *others, target = node.targets
        if ast.unparse(target) != "self.x":
            return self.generic_visit(node)
        value = ast.unparse(self.visit(node.value))
        first = "".join(f"{ast.unparse(other)} = {value}\n" for other in others)
        return ast.parse(first + self.store.format(ast.unparse(others[0]) if others else value)).body

    def visit_AugAssign(self, node):
        if ast.unparse(node.target) != "self.x" or self.store.endswith("= {}"):
            return self.generic_visit(node)
        return self.visit(ast.Assign([node.target], ast.BinOp(node.target, node.op, node.value)))


def draw(seed, count):
    chance = random.Random(seed)
    return [
        Program(
            chance.choice(list(IDIOMS)),
            chance.choice(list(STORAGES)),
            chance.choice([*PROTECTIONS, "none", "none"]),
            chance.choice((2, 2, 3)),
            tuple(name for name in REWRITES if chance.random() < 0.3),
        )
        for _ in range(count)
    ]
