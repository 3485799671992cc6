"""Report conditions that are written as multiplications, such as `"s" * plural`.

Run it from the project's root, as in `python tools/plain_conditions.py bayes_coxiv`.

Whether `[x] * n` repeats or chooses depends on the type of `n`, so mypy is asked. It is not shown
the installed libraries. That keeps it quick, and leaves a NumPy mask without a type, so that
`weights * (time > 0)` passes.
"""

import argparse
import ast
import sys
from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mypy import build, types
from mypy.errors import CompileError
from mypy.find_sources import InvalidSourceList, create_source_list
from mypy.nodes import Expression, OpExpr
from mypy.options import Options
from mypy.server.subexpr import get_subexpressions

_SEQUENCE_TYPES = {"builtins.str", "builtins.bytes", "builtins.list", "builtins.tuple"}
_DISPLAYS = (ast.JoinedStr, ast.List, ast.ListComp, ast.Tuple)
_GIVE_NOTES = {"doubt", "remark"}
_GIVE_COUNTS = {"len", "int", "round", "sum", "min", "max"}
_SIZES = {"size", "ndim", "shape"}


class Operand(NamedTuple):
    """An operand is one side of a multiplication, with the classes that mypy says it may have."""

    node: ast.expr
    classes: frozenset[str] = frozenset()


def is_multiplied_condition(left: Operand, right: Operand) -> bool:
    """Say whether one side of a product decides if the other is there at all."""
    if _is_truth_value(left) or _is_truth_value(right):
        return True
    if _is_sequence(left):
        return not _is_count(right)
    # `array * [1, 2]` is arithmetic, so a sequence on the right needs more evidence.
    return _is_sequence(right) and isinstance(left.node, ast.Compare | ast.BoolOp)


def _is_truth_value(operand: Operand) -> bool:
    if "builtins.bool" in operand.classes:
        return True
    match operand.node:
        case ast.UnaryOp(op=ast.Not()) | ast.Call(func=ast.Name(id="bool")):
            return True
        case ast.Call(func=ast.Name(id="int"), args=[ast.Compare() | ast.UnaryOp(op=ast.Not())]):
            return True
    return False


def _is_sequence(operand: Operand) -> bool:
    if operand.classes & _SEQUENCE_TYPES or isinstance(operand.node, _DISPLAYS):
        return True
    match operand.node:
        case ast.Constant(value=str() | bytes()):
            return True
        case ast.Call(func=ast.Name(id=name)):
            return name in _GIVE_NOTES
    return False


def _is_count(operand: Operand) -> bool:
    if operand.classes == {"builtins.int"}:
        return True
    match operand.node:
        case ast.Constant(value=int()):
            return True
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.FloorDiv() | ast.Mod()):
            return True
        case ast.Call(func=ast.Name(id=name)):
            return name in _GIVE_COUNTS
        case ast.Attribute(attr=name) | ast.Subscript(value=ast.Attribute(attr=name)):
            return name in _SIZES
    return False


def _classes(inferred: types.Type | None) -> frozenset[str]:
    """Return the full names of the classes in a type, which are none if it is unknown."""
    proper = types.get_proper_type(inferred)
    if isinstance(proper, types.UnionType):
        return frozenset(name for item in proper.items for name in _classes(item))
    if isinstance(proper, types.LiteralType):
        return _classes(proper.fallback)
    if isinstance(proper, types.TupleType):
        return frozenset({"builtins.tuple"})
    if isinstance(proper, types.Instance):
        return frozenset({proper.type.fullname})
    return frozenset()


def _products(path: str, expressions: list[Expression], inferred: Any) -> list[list[Operand]]:
    """Return the two operands of each multiplication in a file, in the order of the source."""

    def start_of_right(node: ast.BinOp) -> tuple[int, int]:
        return node.right.lineno, node.right.col_offset

    tree = ast.parse(Path(path).read_bytes())
    operations = (node for node in ast.walk(tree) if isinstance(node, ast.BinOp))
    nodes = sorted((n for n in operations if isinstance(n.op, ast.Mult)), key=start_of_right)
    products = [[Operand(node.left), Operand(node.right)] for node in nodes]
    for typed in expressions:
        if isinstance(typed, OpExpr) and typed.op == "*":
            # mypy may start an operand after its opening brackets, so its place is not exact.
            place = typed.right.line, typed.right.column
            at = bisect_right(nodes, place, key=start_of_right) - 1
            products[at] = [
                Operand(nodes[at].left, _classes(inferred.get(typed.left))),
                Operand(nodes[at].right, _classes(inferred.get(typed.right))),
            ]
    return products


def find(paths: list[str]) -> Iterator[str]:
    """Yield a line of report for each multiplied condition in these folders and files."""
    options = Options()
    options.export_types = True
    options.preserve_asts = True
    options.incremental = False
    options.check_untyped_defs = True
    options.ignore_missing_imports = True
    options.python_executable = None  # This hides the installed libraries.
    if hasattr(options, "native_parser"):
        # mypy's own parser puts other columns than `ast` on a line that is not ASCII.
        options.native_parser = False
    sources = create_source_list(paths, options)
    checked = build.build(sources, options)

    for source in sources:
        if source.path is None or not source.path.endswith(".py"):
            continue
        expressions = get_subexpressions(checked.files[source.module])
        for left, right in _products(source.path, expressions, checked.types):
            if is_multiplied_condition(left, right):
                shown = " * ".join(_show(operand.node) for operand in (left, right))
                yield f"{source.path}:{left.node.lineno}: {shown}"


def _show(node: ast.expr) -> str:
    text = ast.unparse(node)[:40]
    if isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp):
        return f"({text})"
    return text


def main() -> int:
    """Print the report, and return 1 if it is not empty."""
    parser = argparse.ArgumentParser(description="Report conditions written as multiplications.")
    parser.add_argument("paths", nargs="+", help="folders or files of Python source")
    try:
        report = list(find(parser.parse_args().paths))
    except (CompileError, InvalidSourceList) as error:
        parser.error(str(error))
    if not report:
        return 0
    print(*report, sep="\n")
    print(f"Write these {len(report)} with an `if`. If one is a count, annotate it as an int.")
    return 1


if __name__ == "__main__":
    sys.exit(main())
