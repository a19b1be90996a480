"""The choice of parser, and the limit on nesting that keeps either from exhausting the stack."""

import ast
import contextlib
import functools
import re
import sys
from collections.abc import Iterator

from atomicity_analyzer.syntax.native import parse_natively
from atomicity_analyzer.text import SourceError
from atomicity_model.directives import STRING_OR_COMMENT

MAX_DEPTH = 1000
TOO_DEEP = (
    f"it nests past the limit of {MAX_DEPTH:,} levels of operators, calls or `elif`s, or 200 of brackets"
)

_CONCURRENT = re.compile(r"\b(?:threading|_thread|concurrent|multiprocessing)\b|atomicity:")
_NESTING = re.compile(
    r"[()\[\]{},;]|(?<!\\)\n|\*\*|//|[-+*/%&|^~@.<>]|\b(?:if|elif|not|and|or|lambda|await)\b"
)


@functools.lru_cache(maxsize=1)
def parse(text: str, *, quickly: bool = False) -> ast.Module:
    """Parse with libcst where a file deals with threads, or has syntax that this interpreter lacks.

    Other files mostly supply declarations and calls. They go to the interpreter's own parser, which is ten
    times faster, and so does every file if `quickly` is set. The two give the same tree. The last one is
    kept, since the fixes for an edited file want it again; no one may change it.
    """
    parsers = [_parse_with_libcst, parse_natively]
    if quickly or not _CONCURRENT.search(text):
        parsers.reverse()
    errors = []
    for parser in parsers:
        try:
            return parser(text)
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise SourceError(TOO_DEEP) from None
            errors.append((error.lineno or 0, parser is parse_natively, error.msg))
        except (RecursionError, MemoryError):
            raise SourceError(TOO_DEEP) from None
        except ValueError as error:
            errors.append((0, parser is parse_natively, str(error)))
    # The interpreter words errors better, but may have stopped early at syntax that is only new.
    native, other = sorted(errors, key=lambda error: not error[1])
    line, _, message = other if other[0] > native[0] + 1 and "invalid syntax" in native[2] else native
    raise SourceError(f"syntax error on line {line}: {message}" if line else message)


def _parse_with_libcst(text: str) -> ast.Module:
    from atomicity_analyzer.syntax.cst_statements import parse_with_libcst

    check_depth(text)
    return parse_with_libcst(text)


def check_depth(text: str) -> None:
    """libcst's parser is native code, which a deep enough tree would crash rather than stop."""
    code = STRING_OR_COMMENT.sub(lambda found: _code_within(text, found), text)
    depth, chain, opened = 0, 0, [0]
    for token in _NESTING.findall(code):
        if token in "([{":
            depth += 1
            opened.append(depth)
        elif token in ")]}":
            depth = opened.pop() if len(opened) > 1 else 0
        elif token in ",;" or (token == "\n" and len(opened) == 1):
            depth = opened[-1]
        elif token == "elif":
            chain += 1
        elif token != "\n":
            depth += 1
            if token == "if" and depth == 1:
                chain = 0
        if depth > MAX_DEPTH or chain > MAX_DEPTH or len(opened) > 201:
            raise SourceError(TOO_DEEP)


def _code_within(text: str, token: re.Match[str]) -> str:
    """What of a string or comment the parser nests into: the fields of a long f-string."""
    formatted = token[0][0] != "#" and {"f", "t"} & set(
        text[max(token.start() - 2, 0) : token.start()].lower()
    )
    if formatted and len(token[0]) > MAX_DEPTH:
        return "(" + ",".join(re.findall(r"\{([^}]*)", token[0])) + ")"
    return ""


@contextlib.contextmanager
def room_to_recurse() -> Iterator[None]:
    """Allow the few frames that each level of a tree takes."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 6 * MAX_DEPTH))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
