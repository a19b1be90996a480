"""Rewrites of Python source that keep its meaning, and so must keep every verdict."""

import ast

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef, ast.Global, ast.Nonlocal)
_TIED_TO_A_FRAME = (ast.NamedExpr, ast.Await, ast.Yield, ast.YieldFrom, ast.comprehension)


def _methods(tree):
    """Each class with its plain methods that have no scope within them and do not look at their frame."""
    for owner in [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]:
        for method in [node for node in owner.body if isinstance(node, ast.FunctionDef)]:
            inner = [node for statement in method.body for node in ast.walk(statement)]
            names = {node.id for node in inner if isinstance(node, ast.Name)}
            is_plain = not any(isinstance(node, _SCOPES) for node in inner) and names.isdisjoint(
                ("locals", "super")
            )
            if is_plain and method.name != "__init__" and [a.arg for a in method.args.args[:1]] == ["self"]:
                yield owner, method


def invert_branches(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and "__name__" not in ast.unparse(node.test):
            node.test = ast.UnaryOp(ast.Not(), node.test)
            node.body, node.orelse = node.orelse or [ast.Pass()], node.body


def add_aliases(tree):
    for _, method in _methods(tree):
        for node in ast.walk(method):
            if isinstance(node, ast.Name) and node.id == "self":
                node.id = "this_one"
        method.body.insert(ast.get_docstring(method) is not None, ast.parse("this_one = self").body[0])


def extract_helpers(tree):
    """The test of each `if` that reads the receiver becomes a method, and so does each store into it."""
    for owner, method in list(_methods(tree)):
        own = {
            node.id
            for node in ast.walk(method)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        own |= {node.arg for node in ast.walk(method.args) if isinstance(node, ast.arg)}
        for node in list(ast.walk(method)):
            name = f"_part_{owner.name}_{len(owner.body)}"
            if isinstance(node, ast.If):
                parts = list(ast.walk(node.test))
                used = {part.id for part in parts if isinstance(part, ast.Name)} & own
                if "self" in used and not any(
                    isinstance(part, (*_TIED_TO_A_FRAME, ast.BoolOp)) for part in parts
                ):
                    given = ", ".join(sorted(used - {"self"}))
                    owner.body += ast.parse(
                        f"def {name}(self, {given}): return {ast.unparse(node.test)}"
                    ).body
                    node.test = ast.parse(f"self.{name}({given})", mode="eval").body
            elif isinstance(node, ast.Assign) and len(node.targets) == 1:
                target = node.targets[0]
                if isinstance(target, ast.Attribute) and getattr(target.value, "id", "") == "self":
                    owner.body += ast.parse(f"def {name}(self, value): self.{target.attr} = value").body
                    call = ast.Call(ast.Attribute(target.value, name, ast.Load()), [node.value], [])
                    node.__class__, node.value = ast.Expr, call


def rename_everything(tree):
    """Only for a whole program: its classes, methods, attributes and locals get names that say nothing."""
    nodes = list(ast.walk(tree))
    names = {node.name for node in nodes if isinstance(node, ast.ClassDef | ast.FunctionDef)}
    names |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    stores = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    names |= {getattr(node, "id", None) or getattr(node, "attr", "") for node in stores}
    kept = {"", "self", "run", "build"}
    new = {name: f"n{number}" for number, name in enumerate(sorted(names - kept)) if not name.endswith("__")}
    for node in nodes:
        for field in ("name", "arg", "id", "attr", "value"):
            old = getattr(node, field, None)
            if isinstance(old, str) and not isinstance(node, ast.keyword):
                setattr(node, field, new.get(old, old))
        if isinstance(node, ast.Global):
            node.names = [new.get(name, name) for name in node.names]


REWRITES = {
    "extract a helper": extract_helpers,
    "invert a branch": invert_branches,
    "add an alias": add_aliases,
    "rename everything": rename_everything,
}


def rewritten(source, *names):
    tree = ast.parse(source)
    for name, rewrite in REWRITES.items():
        if name in names:
            rewrite(tree)
    return ast.unparse(ast.fix_missing_locations(tree)) + "\n"
