"""Read and rewrite the Python code in a formula's factor, without running it."""

import ast
import re
from collections.abc import Callable, Container
from dataclasses import dataclass
from itertools import count
from types import CodeType
from typing import Any

from formulaic.parser.types import Factor

from panelcf.errors import PanelError
from panelcf.panel.formula import is_column, replace_names

_ALONG_ROWS = {"shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "interpolate"}
_ALONG_ROWS |= {"cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill"}
_OPERATORS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
#: The methods that compare, and how many arguments each takes.
_METHODS = dict.fromkeys(_OPERATORS.values(), 1) | {"between": 2}
_OWN_SCOPE = ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp
_VALUES = ast.Name, ast.Attribute, ast.Subscript, ast.Call, ast.BinOp
#: These take a table to look values up in, which is no column of the data.
_LOOKUPS = {"map", "replace", "isin"}
#: What compiled code calls: to compare, to line a value up with the rows, and to evaluate a piece.
COMPARE, ROWS, PIECE = "_compare_", "_rows_", "_piece_"


@dataclass(frozen=True)
class Code:
    """A factor's syntax tree, in which stand-ins take the place of names that Python cannot read.

    Attributes
    ----------
    names : dict
        The name behind each identifier that is used as a value.
    called : set
        The identifiers that are called.
    """

    text: str
    tree: ast.expr
    names: dict[str, str]
    called: set[str]
    _spelled: dict[str, str]

    @classmethod
    def read(cls, text: str, columns: Container[str]) -> "Code":
        """Parse code, and refuse what would not do what it seems to."""
        quoted: dict[str, str] = {}
        spelled: dict[str, str] = {}

        def stand_in(name: str, written: str) -> str:
            key = f"_quoted_{len(quoted)}_"
            quoted[key], spelled[key] = name, written
            return key

        try:
            tree = ast.parse(replace_names(text, columns, stand_in).strip(), mode="eval").body
        except SyntaxError as error:
            raise PanelError(f'Cannot read "{text}" in the formula: {error.msg}.') from None
        nodes = list(ast.walk(tree))
        for node in nodes:
            _check(node, text)
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        used = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in used if isinstance(node.ctx, ast.Store)}
        names = {node.id: quoted.get(node.id, node.id) for node in used if node.id not in bound}
        return cls(text, tree, names, {n.id for n in called if isinstance(n, ast.Name)}, spelled)

    @property
    def compares(self) -> bool:
        return any(map(_is_comparison, ast.walk(self.tree)))

    @property
    def can_overflow(self) -> bool:
        """Whether it does more than compare and combine the answers."""
        logic = ast.BitAnd | ast.BitOr
        return any(
            (isinstance(node, ast.BinOp | ast.UnaryOp) and not isinstance(node.op, logic))
            or (isinstance(node, ast.Call) and _function(node) not in ("I", "C"))
            for node in ast.walk(self.tree)
        )

    @property
    def takes_digits(self) -> bool:
        """Whether it divides whole numbers, as to take an id apart."""
        return any(isinstance(node, ast.Mod | ast.FloorDiv) for node in ast.walk(self.tree))

    def compile(self, apart: Container[str]) -> CodeType:
        """Compile it with every comparison and value routed through `COMPARE` and `ROWS`.

        The functions in ``apart`` work across rows, so `PIECE` first settles their argument.
        """
        fresh = ast.parse(ast.unparse(self.tree), mode="eval")
        fresh = _Router(apart, self._unparse).visit(fresh)
        return compile(ast.fix_missing_locations(fresh), "<formula>", "eval")

    def _unparse(self, node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+_", lambda key: self._spelled[key[0]], ast.unparse(node))


class _Router(ast.NodeTransformer):
    """Does the rewriting for `Code.compile`."""

    def __init__(self, apart: Container[str], unparse: Callable[[ast.AST], str]) -> None:
        self._apart, self._unparse, self._numbers = apart, unparse, count()
        #: The nodes that stay as they are: the result, functions, owners and tables to look up.
        self._held: set[ast.AST] = set()

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, _OWN_SCOPE):
            return node
        if isinstance(node, ast.Expression):
            self._held.add(node.body)
        if isinstance(node, ast.Attribute | ast.Subscript):
            self._held.add(node.value)
        if isinstance(node, ast.Call):
            self._held.add(node.func)
            if _function(node) in self._apart and node.args:
                node.args[0] = _call(PIECE, self._unparse(node.args[0]))
            if _method(node) in _LOOKUPS:
                self._held.update(node.args, (keyword.value for keyword in node.keywords))
        self.generic_visit(node)
        if _is_comparison(node):
            return self._compare(node)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            owner = node.func.value
            if (
                _method(node) == "fillna"
                and isinstance(owner, ast.Call)
                and _function(owner) == COMPARE
            ):
                owner.args += node.args[:1]
        return _call(ROWS, node) if isinstance(node, _VALUES) and node not in self._held else node

    def _compare(self, node: Any) -> ast.expr:
        if isinstance(node, ast.Compare):
            left, pairs = node.left, [(_OPERATORS[type(node.ops[0])], node.comparators[0])]
        else:
            names = ("ge", "le") if node.func.attr == "between" else (node.func.attr,)
            left, pairs = node.func.value, list(zip(names, node.args, strict=True))
        first, *second = (
            _call(COMPARE, next(self._numbers), name, left, right) for name, right in pairs
        )
        return ast.BinOp(first, ast.BitAnd(), second[0]) if second else first


def _call(function: str, *arguments: ast.expr | str | int) -> ast.Call:
    nodes = [one if isinstance(one, ast.expr) else ast.Constant(one) for one in arguments]
    return ast.Call(ast.Name(function, ast.Load()), nodes, [])


def _method(node: ast.Call) -> str | None:
    return node.func.attr if isinstance(node.func, ast.Attribute) else None


def names_in(factor: Factor, columns: Container[str]) -> list[str]:
    """List the names that a factor uses as values."""
    if is_column(factor):
        return [factor.expr]
    return list(dict.fromkeys(Code.read(factor.expr, columns).names.values()))


def _function(node: ast.Call) -> str | None:
    return node.func.id if isinstance(node.func, ast.Name) else None


def _is_comparison(node: ast.AST) -> bool:
    if isinstance(node, ast.Compare):
        return len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)) or node.keywords:
        return False
    return len(node.args) == _METHODS.get(node.func.attr)


def _check(node: ast.AST, text: str) -> None:
    xor = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    if xor and isinstance(node, ast.BinOp) and _starts_with_number(node.right):
        raise PanelError(f'In "{text}", Python does not read ^ as a power. Write **.')
    along_rows = isinstance(node, ast.Attribute) and node.attr in _ALONG_ROWS
    if along_rows and isinstance(node, ast.Attribute) and not re.search("groupby|lambda", text):
        raise PanelError(
            f'In "{text}", {node.attr}() runs down the rows and from one unit into the next. Use '
            'lag(), as in "I(x - lag(x))", or make the column by unit beforehand.'
        )


def _starts_with_number(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) or (
        isinstance(node, ast.BinOp) and _starts_with_number(node.left)
    )
