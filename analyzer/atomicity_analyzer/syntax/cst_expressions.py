"""libcst's expressions as `ast` nodes.

libcst's position metadata costs twice as much as parsing. Nodes are visited in the order of the source
instead, with a cursor that steps over each token as it is met.
"""

import ast
import bisect
import re
import unicodedata
import warnings
from typing import Any, TypeVar

import libcst as cst

from atomicity_model.directives import STRING_OR_COMMENT

_Positioned = TypeVar("_Positioned", bound=ast.AST)

_NEXT_TOKEN = re.compile(r"(?:[\s\\]++|#[^\n]*+)*+(\w+|.)", re.DOTALL)
_OPERATORS: dict[str, Any] = {
    "Add": ast.Add, "Subtract": ast.Sub, "Multiply": ast.Mult, "Divide": ast.Div, "FloorDivide": ast.FloorDiv,
    "Modulo": ast.Mod, "Power": ast.Pow, "LeftShift": ast.LShift, "RightShift": ast.RShift,
    "BitOr": ast.BitOr, "BitAnd": ast.BitAnd, "BitXor": ast.BitXor, "MatrixMultiply": ast.MatMult,
    "And": ast.And, "Or": ast.Or, "LessThan": ast.Lt, "GreaterThan": ast.Gt, "LessThanEqual": ast.LtE,
    "GreaterThanEqual": ast.GtE, "Equal": ast.Eq, "NotEqual": ast.NotEq, "In": ast.In, "NotIn": ast.NotIn,
    "Is": ast.Is, "IsNot": ast.IsNot,
}  # fmt: skip
_PREFIXES = {
    "Plus": ("+", ast.UAdd),
    "Minus": ("-", ast.USub),
    "BitInvert": ("~", ast.Invert),
    "Not": ("not", ast.Not),
}
_SINGLETONS = {"None": None, "True": True, "False": False}
_LOAD = ast.Load()


def operator_for(node: cst.CSTNode) -> Any:
    return _OPERATORS[type(node).__name__.removesuffix("Assign")]()


class ExpressionReader:
    """A method named after a libcst node reads that node."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._line_starts = [0, *(found.end() for found in re.finditer("\n", text))]
        self._cursor = 0
        # Where each token taken so far began.
        self.starts: list[int] = []

    def take(self, token: str) -> None:
        """Move past the next occurrence of a token, skipping keywords and punctuation on the way."""
        text, cursor = self._text, self._cursor
        while found := _NEXT_TOKEN.match(text, cursor):
            start = found.start(1)
            if found[1] == token or (
                text.startswith(token, start) and (len(token) > len(found[1]) or token[0].isdigit())
            ):
                self.starts.append(start)
                self._cursor = start + len(token)
                return
            cursor = found.end()
        raise SyntaxError("invalid syntax")

    def take_verbatim(self, piece: str) -> None:
        """Move past text inside an f-string, where a `#` starts no comment."""
        self._cursor = self._text.index(piece, self._cursor) + len(piece)

    def skip_pattern(self) -> None:
        """Move to the `if` or the colon that ends a `case` pattern."""
        depth = 0
        while (found := _NEXT_TOKEN.match(self._text, self._cursor)) and (
            depth or found[1] not in ("if", ":")
        ):
            depth += (found[1] in "([{") - (found[1] in ")]}")
            self._cursor = (STRING_OR_COMMENT.match(self._text, found.start(1)) or found).end()

    def place(self, node: _Positioned, first_token: int) -> _Positioned:
        """Give a node the span from a token that was taken to the cursor."""
        lines, start, located = self._line_starts, self.starts[first_token], node.__dict__
        line = end_line = bisect.bisect(lines, start)
        if line < len(lines) and self._cursor > lines[line]:
            end_line = bisect.bisect_left(lines, self._cursor)
        located["lineno"], located["col_offset"] = line, start - lines[line - 1]
        located["end_lineno"], located["end_col_offset"] = end_line, self._cursor - lines[end_line - 1]
        return node

    def expression(self, node: Any) -> ast.expr:
        kind = type(node).__name__
        if not node.lpar:
            first = len(self.starts)
            return self.place(getattr(self, kind)(node), first)  # type: ignore[no-any-return]
        # The innermost parentheses belong to a tuple or a generator expression.
        own = kind in ("Tuple", "GeneratorExp")
        for _ in node.lpar:
            self.take("(")
        first = len(self.starts) - own
        result: ast.expr = getattr(self, kind)(node)
        if own:
            self.take(")")
        self.place(result, first)
        for _ in node.rpar[own:]:
            self.take(")")
        return result

    def optional(self, node: Any) -> ast.expr | None:
        return None if node is None else self.expression(node)

    def target(self, node: Any, context: ast.expr_context | None = None) -> Any:
        result = self.expression(node)
        pending = [result]
        for part in pending:
            part.__dict__["ctx"] = context or ast.Store()
            if isinstance(part, ast.Tuple | ast.List):
                pending += part.elts
            elif isinstance(part, ast.Starred):
                pending.append(part.value)
        return result

    def name(self, node: cst.Name) -> str:
        self.take(node.value)
        return node.value if node.value.isascii() else unicodedata.normalize("NFKC", node.value)

    def Name(self, node: cst.Name) -> ast.expr:
        name = self.name(node)
        return ast.Constant(_SINGLETONS[name]) if name in _SINGLETONS else ast.Name(name, _LOAD)

    def Attribute(self, node: cst.Attribute) -> ast.expr:
        return ast.Attribute(self.expression(node.value), self.name(node.attr), _LOAD)

    def Ellipsis(self, node: cst.Ellipsis) -> ast.expr:
        self.take("...")
        return ast.Constant(...)

    def SimpleString(self, node: cst.SimpleString | cst.Integer | cst.Float | cst.Imaginary) -> ast.expr:
        source = node.value
        self.take(source)
        if source[0] in "'\"" and "\\" not in source:
            quotes = 3 if source[:3] in ('"""', "'''") else 1
            return ast.Constant(source[quotes:-quotes])
        return ast.Constant(_literal(source))

    Integer = Float = Imaginary = SimpleString

    def ConcatenatedString(self, node: cst.ConcatenatedString) -> ast.expr:
        parts: list[Any] = []
        rest: Any = node
        while isinstance(rest, cst.ConcatenatedString):
            parts.append(self.expression(rest.left))
            rest = rest.right
        parts.append(self.expression(rest))
        if all(isinstance(part, ast.Constant) for part in parts):
            return ast.Constant(parts[0].value[:0].join(part.value for part in parts))
        return _joined([piece for part in parts for piece in getattr(part, "values", [part])])

    def FormattedString(self, node: Any) -> ast.expr:
        self.take(node.start)
        pieces = self._pieces(node.parts, "r" in node.start.lower())
        self.take_verbatim(node.end)
        return _joined(pieces)

    TemplatedString = FormattedString

    def _pieces(self, parts: Any, raw: bool) -> list[ast.expr]:
        pieces: list[ast.expr] = []
        for part in parts:
            if not hasattr(part, "expression"):
                self.take_verbatim(part.value)
                text = part.value.replace("{{", "{").replace("}}", "}")
                if not raw:
                    text = re.sub(r"\\(?:N\{.*?\}|[xuU0-7][0-9a-fA-F]*|.)", _unescape, text, flags=re.DOTALL)
                pieces.append(self.place(ast.Constant(text), -1))
                continue
            self.take_verbatim("{")
            value, spec = self.expression(part.expression), None
            if part.format_spec is not None:
                self.take(":")
                spec = self.place(_joined(self._pieces(part.format_spec, raw)), -1)
            self.take("}")
            pieces.append(self.place(ast.FormattedValue(value, -1, spec), -1))
        return pieces

    def BinaryOperation(self, node: cst.BinaryOperation) -> ast.expr:
        left = self.expression(node.left)
        if isinstance(node.operator, cst.Add | cst.Subtract):
            # Or the sign of the right operand would be looked for too early.
            self.take("+" if isinstance(node.operator, cst.Add) else "-")
        return ast.BinOp(left, operator_for(node.operator), self.expression(node.right))

    def BooleanOperation(self, node: cst.BooleanOperation) -> ast.expr:
        left, operator = self.expression(node.left), operator_for(node.operator)
        continues = isinstance(left, ast.BoolOp) and type(left.op) is type(operator) and not node.left.lpar
        values = left.values if isinstance(left, ast.BoolOp) and continues else [left]
        return ast.BoolOp(operator, [*values, self.expression(node.right)])

    def UnaryOperation(self, node: cst.UnaryOperation) -> ast.expr:
        token, operator = _PREFIXES[type(node.operator).__name__]
        self.take(token)
        return ast.UnaryOp(operator(), self.expression(node.expression))

    def Comparison(self, node: cst.Comparison) -> ast.expr:
        left = self.expression(node.left)
        operators = [operator_for(each.operator) for each in node.comparisons]
        return ast.Compare(left, operators, [self.expression(each.comparator) for each in node.comparisons])

    def IfExp(self, node: cst.IfExp) -> ast.expr:
        body, test = self.expression(node.body), self.expression(node.test)
        return ast.IfExp(test, body, self.expression(node.orelse))

    def NamedExpr(self, node: cst.NamedExpr) -> ast.expr:
        return ast.NamedExpr(self.target(node.target), self.expression(node.value))

    def Await(self, node: cst.Await) -> ast.expr:
        self.take("await")
        return ast.Await(self.expression(node.expression))

    def Yield(self, node: cst.Yield) -> ast.expr:
        self.take("yield")
        if isinstance(node.value, cst.From):
            return ast.YieldFrom(self.expression(node.value.item))
        return ast.Yield(self.optional(node.value))

    def Lambda(self, node: cst.Lambda) -> ast.expr:
        self.take("lambda")
        return ast.Lambda(self.parameters(node.params), self.expression(node.body))

    def parameters(self, node: cst.Parameters) -> ast.arguments:
        def read(parameter: cst.Param) -> tuple[ast.arg, ast.expr | None]:
            first, name = len(self.starts), self.name(parameter.name)
            annotation = self.optional(parameter.annotation and parameter.annotation.annotation)
            return self.place(ast.arg(name, annotation), first), self.optional(parameter.default)

        only, plain = [read(p) for p in node.posonly_params], [read(p) for p in node.params]
        star = read(node.star_arg)[0] if isinstance(node.star_arg, cst.Param) else None
        keywords = [read(p) for p in node.kwonly_params]
        return ast.arguments(
            posonlyargs=[arg for arg, _ in only],
            args=[arg for arg, _ in plain],
            vararg=star,
            kwonlyargs=[arg for arg, _ in keywords],
            kw_defaults=[default for _, default in keywords],
            kwarg=read(node.star_kwarg)[0] if node.star_kwarg else None,
            defaults=[default for _, default in only + plain if default is not None],
        )

    def Call(self, node: cst.Call) -> ast.expr:
        callee = self.expression(node.func)
        self.take("(")
        opening = len(self.starts) - 1
        positional, keywords = self.arguments(node.args)
        self.take(")")
        if positional and isinstance(node.args[0].value, cst.GeneratorExp) and not node.args[0].value.lpar:
            self.place(positional[0], opening)
        return ast.Call(callee, positional, keywords)

    def arguments(self, nodes: Any) -> tuple[list[ast.expr], list[ast.keyword]]:
        positional, keywords = [], []
        for argument in nodes:
            first = len(self.starts)
            if argument.star:
                self.take(argument.star)
            keyword = self.name(argument.keyword) if argument.keyword else None
            value = self.expression(argument.value)
            if keyword or argument.star == "**":
                keywords.append(self.place(ast.keyword(keyword, value), first))
            else:
                positional.append(self.place(ast.Starred(value, _LOAD), first) if argument.star else value)
        return positional, keywords

    def Subscript(self, node: cst.Subscript) -> ast.expr:
        value = self.expression(node.value)
        self.take("[")
        first, parts = len(self.starts), []
        for element in node.slice:
            parts.append(self._index(element.slice))
            if isinstance(element.comma, cst.Comma):
                self.take(",")
        several = isinstance(node.slice[0].comma, cst.Comma) or isinstance(parts[0], ast.Starred)
        index = self.place(ast.Tuple(parts, _LOAD), first) if several else parts[0]
        self.take("]")
        return ast.Subscript(value, index, _LOAD)

    def _index(self, node: Any) -> ast.expr:
        first = len(self.starts)
        if isinstance(node, cst.Index):
            return self.place(self.StarredElement(node), first) if node.star else self.expression(node.value)
        lower = self.optional(node.lower)
        self.take(":")
        upper = self.optional(node.upper)
        if isinstance(node.second_colon, cst.Colon):
            self.take(":")
        return self.place(ast.Slice(lower, upper, self.optional(node.step)), first)

    def StarredElement(self, node: Any) -> ast.expr:
        self.take("*")
        return ast.Starred(self.expression(node.value), _LOAD)

    def _elements(self, nodes: Any) -> list[ast.expr]:
        elements = []
        for node in nodes:
            elements.append(self.expression(node if isinstance(node, cst.StarredElement) else node.value))
            if isinstance(node.comma, cst.Comma):
                self.take(",")
        return elements

    def Tuple(self, node: cst.Tuple) -> ast.expr:
        return ast.Tuple(self._elements(node.elements), _LOAD)

    def List(self, node: cst.List) -> ast.expr:
        self.take("[")
        return self._close("]", ast.List(self._elements(node.elements), _LOAD))

    def Set(self, node: cst.Set) -> ast.expr:
        self.take("{")
        return self._close("}", ast.Set(self._elements(node.elements)))

    def Dict(self, node: cst.Dict) -> ast.expr:
        self.take("{")
        pairs = [(self.optional(getattr(e, "key", None)), self.expression(e.value)) for e in node.elements]
        return self._close("}", ast.Dict([key for key, _ in pairs], [value for _, value in pairs]))

    def GeneratorExp(self, node: cst.GeneratorExp) -> ast.expr:
        return ast.GeneratorExp(self.expression(node.elt), self._clauses(node.for_in))

    def ListComp(self, node: cst.ListComp) -> ast.expr:
        self.take("[")
        return self._close("]", ast.ListComp(self.expression(node.elt), self._clauses(node.for_in)))

    def SetComp(self, node: cst.SetComp) -> ast.expr:
        self.take("{")
        return self._close("}", ast.SetComp(self.expression(node.elt), self._clauses(node.for_in)))

    def DictComp(self, node: Any) -> ast.expr:
        self.take("{")
        key = self.optional(getattr(node, "key", None)) or self.place(ast.Constant(None), -1)
        return self._close("}", ast.DictComp(key, self.expression(node.value), self._clauses(node.for_in)))

    StarredDictComp = DictComp

    def _close(self, bracket: str, node: ast.expr) -> ast.expr:
        self.take(bracket)
        return node

    def _clauses(self, clause: cst.CompFor | None) -> list[ast.comprehension]:
        clauses = []
        while clause is not None:
            target, source = self.target(clause.target), self.expression(clause.iter)
            tests = [self.expression(each.test) for each in clause.ifs]
            clauses.append(ast.comprehension(target, source, tests, int(clause.asynchronous is not None)))
            clause = clause.inner_for_in
        return clauses


def _literal(source: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.literal_eval(source)


def _unescape(escape: re.Match[str]) -> str:
    return str(_literal(f'"{escape[0]}"'))


def _joined(pieces: list[Any]) -> ast.JoinedStr:
    merged: list[Any] = []
    for piece in pieces:
        if isinstance(piece, ast.Constant) and merged and isinstance(merged[-1], ast.Constant):
            merged[-1].value += piece.value  # type: ignore[operator]
        elif not isinstance(piece, ast.Constant) or piece.value:
            merged.append(piece)
    return ast.JoinedStr(merged)
