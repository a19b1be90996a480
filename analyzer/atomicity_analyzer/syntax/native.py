"""The running interpreter's own parser, for text that it accepts."""

import ast
import sys
import warnings


def parse_natively(text: str) -> ast.Module:
    with warnings.catch_warnings():
        # Someone else's invalid escape sequence is not ours to warn of.
        warnings.simplefilter("ignore")
        tree = ast.parse(text)
    if sys.version_info >= (3, 15) and "**" in text:
        for node in ast.walk(tree):
            if isinstance(node, ast.DictComp) and node.value is None:
                # `{**each for ...}`, in the shape that libcst's tree gives it, with both parts.
                node.key, node.value = ast.copy_location(ast.Constant(None), node.key), node.key
    if not text.isascii():
        wide = {n: line.encode() for n, line in enumerate(text.split("\n"), 1) if not line.isascii()}
        for node in ast.walk(tree):
            if isinstance(node, ast.expr | ast.stmt):
                if node.lineno in wide:
                    node.col_offset = _characters(wide[node.lineno], node.col_offset)
                if node.end_lineno in wide:
                    node.end_col_offset = _characters(wide[node.end_lineno], node.end_col_offset or 0)
    return tree


def _characters(line: bytes, offset: int) -> int:
    return len(line[:offset].decode(errors="ignore"))
