"""Which names a function binds, and which of those its nested functions share."""

import ast

FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)


def parameter_nodes(arguments: ast.arguments) -> list[tuple[ast.arg, ast.expr | None, str]]:
    """Each parameter with its default and its kind, in order."""
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [*[None] * (len(positional) - len(arguments.defaults)), *arguments.defaults]
    found = [(node, default, "") for node, default in zip(positional, defaults, strict=True)]
    if arguments.vararg:
        found.append((arguments.vararg, None, "*"))
    found += [
        (n, default, "=") for n, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    ]
    if arguments.kwarg:
        found.append((arguments.kwarg, None, "**"))
    return found


def cells_of(function: FunctionNode) -> frozenset[str]:
    """The locals that nested functions use. A parameter that is never bound again needs no cell."""
    bound, _, free_below = _names(function)
    parameters = {node.arg for node, _, _ in parameter_nodes(function.args)}
    rebound = {name for node in ast.walk(function) if isinstance(node, ast.Nonlocal) for name in node.names}
    return frozenset((bound | (parameters & rebound)) & free_below)


def _names(function: FunctionNode) -> tuple[set[str], set[str], set[str]]:
    """What the body binds, what it mentions, and what is free in the functions within it."""
    bound: set[str] = set()
    used: set[str] = set()
    outer: set[str] = set()
    free_below: set[str] = set()
    pending: list[ast.AST] = [function.body] if isinstance(function, ast.Lambda) else [*function.body]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else bound).add(node.id)
        elif isinstance(node, _FUNCTIONS):
            if not isinstance(node, ast.Lambda):
                bound.add(node.name)
            own, mentioned, below = _names(node)
            free_below |= (mentioned | below) - own - {p.arg for p, _, _ in parameter_nodes(node.args)}
        elif isinstance(node, ast.Global | ast.Nonlocal):
            outer.update(node.names)
        elif isinstance(node, ast.alias):
            bound.add(node.asname or node.name.partition(".")[0])
        else:
            if isinstance(node, ast.ClassDef):
                bound.add(node.name)
            pending += ast.iter_child_nodes(node)
    return bound - outer, used | outer, free_below
