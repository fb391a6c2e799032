"""Where in a script a call stands, which tells two averages of one shape apart."""

import ast
import linecache
import os
import zlib
from functools import lru_cache
from types import FrameType
from typing import NamedTuple


class Caller(NamedTuple):
    """The place in a script's source from which a collective was called."""

    file: str = ""
    checksum: int = 0  # of the file's text
    function: str = ""
    line: int = 0

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"

    def may_be(self, other: "Caller", anywhere: bool) -> bool:
        """Return whether the two places may be the same call.

        Nodes may run different scripts or functions, so only two lines of one function are surely
        different calls. With `anywhere`, any two lines of one file are.
        """
        apart = self.checksum != other.checksum or (
            self.function != other.function and not anywhere
        )
        return apart or self.line == other.line


def caller_of(frame: FrameType) -> Caller:
    return _caller_at(frame.f_code.co_filename, frame.f_code.co_qualname, frame.f_lineno)


@lru_cache(maxsize=1024)
def _caller_at(path: str, function: str, line: int) -> Caller:
    text = "".join(linecache.getlines(path))
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError, RecursionError):
        nodes = []
    # One call may be written once in each branch of an `if`, a `match` or a `try`.
    for node in nodes:
        branches = [lines for branch in _branches(node) if (lines := _calls_in(branch))]
        if len(branches) > 1 and (own := next((it for it in branches if line in it), None)):
            line = branches[0][min(own.index(line), len(branches[0]) - 1)]
    return Caller(os.path.basename(path)[:100], zlib.crc32(text.encode()), function[:100], line)


def _branches(node: ast.AST) -> list[list[ast.AST]]:
    match node:
        case ast.If():
            return [[*node.body], [*node.orelse]]
        case ast.IfExp():
            return [[node.body], [node.orelse]]
        case ast.Match():
            return [[case] for case in node.cases]
        case ast.Try():
            return [[*node.body, *node.orelse], [*node.handlers]]
    return []


def _calls_in(branch: list[ast.AST]) -> list[int]:
    functions = (it.func for top in branch for it in ast.walk(top) if isinstance(it, ast.Call))
    averages = (it for it in functions if isinstance(it, ast.Attribute) and it.attr == "average")
    return sorted(it.end_lineno or 0 for it in averages)
