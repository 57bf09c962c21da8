"""What a Stan program's data alone decide: the sizes, bounds and arguments that are constants.

An expression is parsed as Python and never run. Only the forms listed here have a value, and any
other raises `UnknownPrior`.
"""

import ast
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.engines.graph import UnknownPrior

from . import syntax

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: lambda a, b: int(a / b) if np.result_type(a, b).kind == "i" else a / b,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "square": lambda x: np.square(1.0 * x),
    "inv": lambda x: 1.0 / x,
    "pi": lambda: np.pi,
    "min": lambda values: np.min(values),
    "max": lambda values: np.max(values),
    "mean": lambda values: np.mean(values),
    "sd": lambda values: np.std(values, ddof=1),
    "num_elements": lambda values: np.size(values),
    "rep_vector": lambda value, size: np.full(size, float(value)),
    "to_vector": lambda values: np.ravel(values, "F"),
}


def parsed(text: str) -> ast.expr:
    """Each name gets an underscore before it, so that none is a word of Python's."""
    python = re.sub(r"(?<![\w.])(?=[A-Za-z])", "_", text.strip()).replace("^", "**")
    python = re.sub(r"!(?!=)", "~", re.sub(r"\.[*/]", "%", python))  # % has no value here.
    python = python.replace("&&", " and ").replace("||", " or ")
    python = re.sub(r"(?<=[\[,])\s*(?=[,\]])", ":", python)
    python = re.sub(r"^(\[[^\[]*\])'$", r"\1", python)  # A column, written as a row.
    try:
        return ast.parse(python, mode="eval").body
    except SyntaxError:
        raise UnknownPrior(f"the expression '{text.strip()[:60]}' is not read") from None


class Constants:
    def __init__(self, code: str, data: Mapping[str, Array]) -> None:
        self.statements = syntax.statements(code)
        self.declared = syntax.declarations(code, syntax.BLOCKS)
        self.data = {
            name: (values if self.declared[name].kind == "int" else values.astype(float))[()]
            for name, values in data.items()
            if name in self.declared and self.declared[name].block == "data"
        }

    def value(self, text: str, known: Mapping[str, Any] = {}) -> Any:
        """`known` holds the counters of any loops around the expression."""
        try:
            return self._evaluate(parsed(text), known)
        except (ArithmeticError, IndexError, RecursionError, TypeError, ValueError):
            raise UnknownPrior(f"'{text.strip()[:60]}' is not read as a constant") from None

    def shape(self, variable: str) -> tuple[int, ...]:
        return tuple(int(self.value(size)) for size in self.declared[variable].dimensions)

    def limits(self, variable: str) -> list[Any]:
        texts = map(self.declared[variable].bound, ("lower", "upper"))
        ends = zip(texts, (-np.inf, np.inf), strict=True)
        return [self.value(text) if text else end for text, end in ends]

    def known_limits(self, variable: str, shape: tuple[int, ...]) -> Array:
        """Its lower and upper bounds. Stan enforces any that are not constants itself."""
        ends = np.array([np.full(shape, -np.inf), np.full(shape, np.inf)])
        for i, side in enumerate(("lower", "upper")):
            with suppress(UnknownPrior):
                ends[i] = self.value(self.declared[variable].bound(side))
        return ends

    def _evaluate(self, node: ast.expr, known: Mapping[str, Any]) -> Any:
        def each(*nodes: ast.expr) -> list[Any]:
            return [self._evaluate(one, known) for one in nodes]

        match node:
            case ast.Constant(int() | float() as number):
                return number
            case ast.Name(name):
                return known[name[1:]] if name[1:] in known else self._variable(name[1:])
            case ast.List(elements):
                return np.array(each(*elements), float)
            case ast.UnaryOp(operator, operand) if type(operator) in OPERATORS:
                return OPERATORS[type(operator)](*each(operand))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                pair = each(left, right)
                # Between two arrays, Stan's operators are not all NumPy's.
                if type(sign) in OPERATORS and not all(map(np.ndim, pair)):
                    return OPERATORS[type(sign)](*pair)
            case ast.BoolOp(joining, operands):
                return (all if isinstance(joining, ast.And) else any)(each(*operands))
            case ast.Call(ast.Name(name), arguments, []) if name[1:] in FUNCTIONS:
                return FUNCTIONS[name[1:]](*each(*arguments))
            case ast.Subscript(whole, index):
                (values,) = each(whole)
                subscripts = index.elts if isinstance(index, ast.Tuple) else [index]
                for axis, subscript in reversed(list(enumerate(subscripts))):
                    positions = self._positions(subscript, np.shape(values)[axis], known)
                    values = np.take(values, positions - 1, axis)
                return values
        raise ValueError(ast.unparse(node))

    def _positions(self, subscript: ast.expr, length: int, known: Mapping[str, Any]) -> Any:
        if not isinstance(subscript, ast.Slice):
            return self._evaluate(subscript, known)
        first = self._evaluate(subscript.lower, known) if subscript.lower else 1
        last = self._evaluate(subscript.upper, known) if subscript.upper else length
        return np.arange(first, last + 1)

    def _variable(self, name: str) -> Any:
        """An item of the data, or one of the transformed data that is set once, and whole."""
        if name in self.data:
            return self.data[name]
        (statement,) = (one for one in self.statements if name in one.assigns)
        definition = re.fullmatch(rf".*\b{name}\s*=(?!=)(.*)", statement.text)
        if statement.block != "transformed data" or statement.heads or not definition:
            raise ValueError(name)
        value = self.value(definition[1])
        return value if self.declared[name].kind == "int" else 1.0 * value
