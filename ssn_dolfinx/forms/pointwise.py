"""The value of a UFL expression at points that differ from cell to cell.

FFCx compiles one set of reference points into a kernel. Here UFL pulls the expression back to the
reference cell, as it does for FFCx, and NumPy evaluates the result. Each array has the axes of the
node's shape, then those of its free indices, and then (cells, points, basis functions).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import cutoff_unique_post_traversal

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.forms.reference import Site, terminal_value, without_value
from ssn_dolfinx.forms.symbolic import Expr

#: The points that are evaluated at once.
_BATCH = 20_000

_ENTRYWISE: dict[str, Any] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power, "Abs": np.abs,
    "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": special.erf, "Atan2": np.arctan2,
    "Cos": np.cos, "Sin": np.sin, "Tan": np.tan, "Cosh": np.cosh, "Sinh": np.sinh, "Tanh": np.tanh,
    "Acos": np.arccos, "Asin": np.arcsin, "Atan": np.arctan,
    "BesselJ": special.jv, "BesselY": special.yv, "BesselI": special.iv, "BesselK": special.kv,
    "EQ": np.equal, "NE": np.not_equal, "LT": np.less, "LE": np.less_equal, "GT": np.greater,
    "GE": np.greater_equal, "AndCondition": np.logical_and, "OrCondition": np.logical_or,
    "NotCondition": np.logical_not, "Conditional": np.where,
    "MaxValue": np.maximum, "MinValue": np.minimum,
}  # fmt: skip
_LEAVES = (classes.Terminal, classes.ReferenceValue, classes.ReferenceGrad)


class Pointwise:
    """An expression, which may hold one test function, ready to be evaluated."""

    def __init__(self, expression: Expr) -> None:
        expression = apply_function_pullbacks(expand_derivatives(expression))
        for _ in range(2):  # Derivatives bring new geometry.
            expression = apply_derivatives(apply_geometry_lowering(expression, (classes.Jacobian,)))
        self._root = remove_complex_nodes(expression)
        leaves = [issubclass(kind, _LEAVES) for kind in ufl.core.ufl_type.UFLType._ufl_all_classes_]
        nodes = cutoff_unique_post_traversal(self._root, leaves)
        self._nodes = [n for n in nodes if not isinstance(n, classes.MultiIndex | classes.Label)]

    def __call__(self, sites: Mapping[ufl.Mesh, Site], columns: int = 1) -> Array:
        """Return an array of shape (cells, points, components, ``columns`` basis functions)."""
        first = next(iter(sites.values()))
        count, points = len(first.cells), first.X.shape[1]
        result = np.empty((count, points, int(np.prod(self._root.ufl_shape)), columns))
        step = max(_BATCH // (points * columns), 1)
        for start in range(0, count, step):
            batch = {domain: site[start : start + step] for domain, site in sites.items()}
            value = self._value(batch)
            result[start : start + step] = np.moveaxis(value.reshape(-1, *value.shape[-3:]), 0, 2)
        return result

    def constant(self) -> Array:
        """Return the components of an expression that reads no mesh."""
        return self._value({}).flatten()

    def _value(self, sites: Mapping[ufl.Mesh, Site]) -> Array:
        values: dict[Expr, Array] = {}
        # The branch of a conditional that is not taken may well be NaN.
        with np.errstate(all="ignore"):
            for node in self._nodes:
                is_leaf = isinstance(node, _LEAVES)
                values[node] = terminal_value(node, sites) if is_leaf else _apply(node, values)
        return values[self._root]


def _apply(node: Any, values: Mapping[Expr, Array]) -> Array:
    operands = node.ufl_operands
    if (function := _ENTRYWISE.get(type(node).__name__)) is not None:
        return function(*(_aligned(values[operand], operand, node) for operand in operands))
    first, free = values[operands[0]], list(operands[0].ufl_free_indices)
    match node:
        case classes.Variable():
            return first
        case classes.ListTensor():
            return np.stack(np.broadcast_arrays(*(values[operand] for operand in operands)))
        case classes.IndexSum():
            return first.sum(axis=len(node.ufl_shape) + free.index(node.index().count()))
        case classes.Indexed():
            fixed = [
                int(i) if isinstance(i, classes.FixedIndex) else slice(None) for i in operands[1]
            ]
            moving = [i.count() for i in operands[1] if isinstance(i, classes.Index)]
            return _rearranged(first[tuple(fixed)], moving + free, [*node.ufl_free_indices])
        case classes.ComponentTensor():
            bound = [index.count() for index in operands[1]]
            return _rearranged(first, free, [*bound, *node.ufl_free_indices])
    raise without_value(node)


def _aligned(value: Array, operand: Expr, node: Expr) -> Array:
    """Insert an axis for each free index of ``node`` that ``operand`` lacks."""
    if isinstance(node, classes.Condition) or isinstance(operand, classes.Condition):
        return value
    lacking = [k for k, i in enumerate(node.ufl_free_indices) if i not in operand.ufl_free_indices]
    return np.expand_dims(value, tuple(len(operand.ufl_shape) + k for k in lacking))


def _rearranged(value: Array, old: list[int], new: list[int]) -> Array:
    operands: list[Any] = [value, *([*map(old.index, indices), ...] for indices in (old, new))]
    return np.einsum(*operands)
