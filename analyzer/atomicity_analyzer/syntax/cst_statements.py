"""libcst's statements as `ast` nodes. What only a type checker reads, such as type parameters, is dropped."""

import ast
from typing import Any

import libcst as cst

from atomicity_analyzer.syntax.cst_expressions import ExpressionReader, operator_for


def parse_with_libcst(text: str) -> ast.Module:
    try:
        tree = cst.parse_module(text)
    except cst.ParserSyntaxError as error:
        raise SyntaxError("invalid syntax", ("", error.raw_line, error.raw_column, None)) from None
    except (cst.CSTValidationError, cst.CSTLogicError) as error:
        raise SyntaxError(str(error)) from None
    try:
        return ast.Module(StatementReader(text).statements(tree.body), [])
    except AttributeError as error:
        raise SyntaxError(f"syntax that is not supported yet ({error.name})") from None


class StatementReader(ExpressionReader):
    def statements(self, nodes: Any) -> list[ast.stmt]:
        result: list[ast.stmt] = []
        for node in nodes:
            if isinstance(node, cst.SimpleStatementLine):
                result += self.statements(node.body)
                continue
            decorators = [self._decorator(each) for each in getattr(node, "decorators", ())]
            first = len(self.starts)
            if getattr(node, "asynchronous", None):
                self.take("async")
            statement = self.place(getattr(self, type(node).__name__)(node), first)
            if decorators:
                statement.decorator_list = decorators
            result.append(statement)
        return result

    def _decorator(self, node: cst.Decorator) -> ast.expr:
        self.take("@")
        return self.expression(node.decorator)

    def _suite(self, node: Any) -> list[ast.stmt]:
        self.take(":")
        return self.statements(node.body.body)

    def _clause(self, keyword: str, node: Any) -> list[ast.stmt]:
        if node is None:
            return []
        self.take(keyword)
        return self._suite(node)

    def _after(self, keyword: str, node: Any) -> Any:
        self.take(keyword)
        return self.optional(node)

    def Expr(self, node: cst.Expr) -> ast.stmt:
        return ast.Expr(self.expression(node.value))

    def Assign(self, node: cst.Assign) -> ast.stmt:
        targets = [self.target(each.target) for each in node.targets]
        return ast.Assign(targets, self.expression(node.value))

    def AnnAssign(self, node: cst.AnnAssign) -> ast.stmt:
        target, annotation = self.target(node.target), self.expression(node.annotation.annotation)
        return ast.AnnAssign(target, annotation, self.optional(node.value), int(isinstance(target, ast.Name)))

    def AugAssign(self, node: cst.AugAssign) -> ast.stmt:
        target = self.target(node.target)
        return ast.AugAssign(target, operator_for(node.operator), self._after("=", node.value))

    def Return(self, node: cst.Return) -> ast.stmt:
        return ast.Return(self._after("return", node.value))

    def Raise(self, node: cst.Raise) -> ast.stmt:
        return ast.Raise(self._after("raise", node.exc), self.optional(node.cause and node.cause.item))

    def Assert(self, node: cst.Assert) -> ast.stmt:
        return ast.Assert(self._after("assert", node.test), self.optional(node.msg))

    def Del(self, node: cst.Del) -> ast.stmt:
        self.take("del")
        target = self.target(node.target, ast.Del())
        return ast.Delete(target.elts if isinstance(target, ast.Tuple) and not node.target.lpar else [target])

    def Pass(self, node: cst.Pass) -> ast.stmt:
        self.take("pass")
        return ast.Pass()

    def Break(self, node: cst.Break) -> ast.stmt:
        self.take("break")
        return ast.Break()

    def Continue(self, node: cst.Continue) -> ast.stmt:
        self.take("continue")
        return ast.Continue()

    def Global(self, node: cst.Global) -> ast.stmt:
        self.take("global")
        return ast.Global([self.name(item.name) for item in node.names])

    def Nonlocal(self, node: cst.Nonlocal) -> ast.stmt:
        self.take("nonlocal")
        return ast.Nonlocal([self.name(item.name) for item in node.names])

    def TypeAlias(self, node: cst.TypeAlias) -> ast.stmt:
        self.take("type")
        self.name(node.name)
        self._type_parameters(node.type_parameters)
        self._after("=", node.value)
        return ast.Pass()

    def _type_parameters(self, node: cst.TypeParameters | None) -> None:
        if node is not None:
            for each in node.params:
                self.name(each.param.name)
                self.optional(getattr(each.param, "bound", None))
                self.optional(each.default)
            self.take("]")

    def _dotted(self, node: Any) -> str:
        return (
            self.name(node)
            if isinstance(node, cst.Name)
            else f"{self._dotted(node.value)}.{self.name(node.attr)}"
        )

    def _aliases(self, nodes: Any) -> list[ast.alias]:
        return [ast.alias(self._dotted(n.name), n.asname and self.name(n.asname.name)) for n in nodes]

    def Import(self, node: Any) -> ast.stmt:
        self.take("lazy" if type(node).__name__.startswith("Lazy") else "import")
        return ast.Import(self._aliases(node.names))

    def ImportFrom(self, node: Any) -> ast.stmt:
        self.take("lazy" if type(node).__name__.startswith("Lazy") else "from")
        module = self._dotted(node.module) if node.module else None
        if isinstance(node.names, cst.ImportStar):
            self.take("*")
            return ast.ImportFrom(module, [ast.alias("*")], len(node.relative))
        names = self._aliases(node.names)
        if node.rpar:
            self.take(")")
        return ast.ImportFrom(module, names, len(node.relative))

    LazyImport, LazyImportFrom = Import, ImportFrom

    def If(self, node: cst.If, keyword: str = "if") -> ast.stmt:
        test, body = self._after(keyword, node.test), self._suite(node)
        if isinstance(node.orelse, cst.If):
            first = len(self.starts)
            return ast.If(test, body, [self.place(self.If(node.orelse, "elif"), first)])
        return ast.If(test, body, self._clause("else", node.orelse))

    def While(self, node: cst.While) -> ast.stmt:
        return ast.While(
            self._after("while", node.test), self._suite(node), self._clause("else", node.orelse)
        )

    def For(self, node: cst.For) -> ast.stmt:
        self.take("for")
        kind = ast.AsyncFor if node.asynchronous else ast.For
        target, source = self.target(node.target), self.expression(node.iter)
        return kind(target, source, self._suite(node), self._clause("else", node.orelse))

    def With(self, node: cst.With) -> ast.stmt:
        self.take("with")
        if isinstance(node.lpar, cst.LeftParen):
            self.take("(")
        items = [
            ast.withitem(self.expression(i.item), self.target(i.asname.name) if i.asname else None)
            for i in node.items
        ]
        return (ast.AsyncWith if node.asynchronous else ast.With)(items, self._suite(node))

    def Try(self, node: cst.Try | cst.TryStar) -> ast.stmt:
        body, handlers = self._clause("try", node), []
        for handler in node.handlers:
            first = len(self.starts)
            caught = self._after("except", handler.type)
            name = self.name(cst.ensure_type(handler.name.name, cst.Name)) if handler.name else None
            handlers.append(self.place(ast.ExceptHandler(caught, name, self._suite(handler)), first))
        kind = ast.Try if isinstance(node, cst.Try) else ast.TryStar
        return kind(
            body, handlers, self._clause("else", node.orelse), self._clause("finally", node.finalbody)
        )

    TryStar = Try

    def Match(self, node: cst.Match) -> ast.stmt:
        subject, cases = self._after("match", node.subject), []
        self.take(":")
        for case in node.cases:
            self.take("case")
            self.skip_pattern()
            guard = self.optional(case.guard)
            cases.append(ast.match_case(_pattern(case.pattern), guard, self._suite(case)))
        return ast.Match(subject, cases)

    def FunctionDef(self, node: cst.FunctionDef) -> ast.stmt:
        self.take("def")
        name = self.name(node.name)
        self._type_parameters(node.type_parameters)
        self.take("(")
        parameters = self.parameters(node.params)
        self.take(")")
        returns = self._after("->", node.returns.annotation) if node.returns else None
        kind = ast.AsyncFunctionDef if node.asynchronous else ast.FunctionDef
        return kind(name, parameters, self._suite(node), [], returns)

    def ClassDef(self, node: cst.ClassDef) -> ast.stmt:
        self.take("class")
        name = self.name(node.name)
        self._type_parameters(node.type_parameters)
        if isinstance(node.lpar, cst.LeftParen):
            self.take("(")
        bases, keywords = self.arguments([*node.bases, *node.keywords])
        return ast.ClassDef(name, bases, keywords, self._suite(node), [])


def _pattern(pattern: cst.CSTNode) -> ast.pattern:
    """Without its places, which the analysis does not want. Every supported interpreter reads patterns."""
    [statement] = ast.parse(f"match _:\n case ({cst.Module([]).code_for_node(pattern)}): pass").body
    assert isinstance(statement, ast.Match)
    return statement.cases[0].pattern
