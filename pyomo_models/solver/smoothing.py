"""Rewrites the kinks of norms and absolute values, where Newton's method finds no slope."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_models.solver.problem import Instance, Program, Solution
from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.solver.shapes import NUMPY, Instruction, Shape, replay
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.matrices import selector

_SQUARED: Shape = (("literal", 2.0), ("power", 2))
_SHARE = 2e-4  # of its usual size, over which a kink is rounded


def _is_kink(shape: Shape, at: int) -> bool:
    is_root = shape[at][0] == "power" and shape[at - 1] == ("literal", 0.5)
    return shape[at][0] in ("abs", "sqrt") or is_root


def kinked_terms(rows: Rows) -> list[Terms]:
    return [
        each
        for each in rows.groups
        if any(_is_kink(each.shape, at) for at in range(len(each.shape)))
    ]


class Smoothed:
    """The same program without kinks. `typical` is a point at which they have their usual size.

    A term that is a root becomes an unknown `r >= 0` with `r**2` equal to its argument. For a norm
    it is no less, which is convex, and a solution must then be projected back. A kink inside a
    term is rounded where it stands.
    """

    def __init__(self, program: Program, instance: Instance, typical: Floats) -> None:
        self._width, self._height = len(program.free), len(program.constraints)
        rows = Rows.stack([program.objective, program.constraints]).widen(self._width)
        outer = [each for each in rows.groups if _is_kink(each.shape, len(each.shape) - 1)]
        inner = (each for each in rows.groups if not any(each is other for other in outer))
        count = sum(map(len, outer))
        width, first = self._width + count, self._width
        rows = replace(rows, groups=tuple(_rounded(each, typical) for each in inner)).widen(width)
        definitions, floors, scales, roots = [], [], [], []
        for terms in outer:
            own, lines = first + np.arange(len(terms)), np.arange(len(terms))
            first += len(terms)
            rows = rows.plus(
                sparse.csr_array((terms.weights, (terms.rows, own)), (len(rows), width))
            )
            ones = np.ones(len(terms))
            argument = replace(
                terms, shape=_rounded(terms, typical).shape[:-1], rows=lines, weights=ones
            )
            size = float(np.nanmax(np.abs(argument.values(typical)), initial=0.0)) or 1.0
            is_norm = terms.shape[-1][0] == "abs" or _SQUARED[0] in terms.shape
            definitions.append(_definition(argument, own, width, size, is_norm))
            floors.append(np.full(len(terms), -np.inf if is_norm else 0.0))
            scales.append(ones * size**0.5)
            roots.append(
                np.sqrt(np.nan_to_num(argument.values(instance.point)).clip(min=1e-4 * size))
            )
        self.program = Program(
            rows.take(np.array([0])),
            Rows.stack([rows.take(np.arange(1, len(rows))), *definitions]),
            np.pad(program.free, (0, count), constant_values=True),
            np.concatenate([program.scale, *scales]),
            np.pad(np.zeros(self._width) + program.centre, (0, count)),
        )
        self.instance = Instance(
            np.concatenate([instance.point, *roots]),
            np.pad(instance.lower, (0, count)),
            np.pad(instance.upper, (0, count), constant_values=np.inf),
            np.concatenate([instance.row_lower, *floors]),
            np.pad(instance.row_upper, (0, count)),
        )

    def restore(self, solution: Solution) -> Solution:
        return replace(
            solution,
            point=solution.point[: self._width],
            row_multipliers=solution.row_multipliers[: self._height],
            bound_multipliers=solution.bound_multipliers[: self._width],
        )


def _definition(argument: Terms, roots: Indices, width: int, size: float, is_norm: bool) -> Rows:
    """For a norm `argument / r - r`, which is convex where `argument - r**2` is not."""
    lines, ones = argument.rows, np.ones(len(argument))
    if not is_norm:
        square = Terms(
            (("symbol", 0), *_SQUARED), roots[:, None], ones[:, None][:, :0], lines, -ones
        )
        rows = Rows(sparse.csr_array((len(lines), width)), 0 * ones, (argument, square))
        return rows.take(lines, 1 / size)
    quotient = replace(
        argument,
        shape=(*argument.shape, ("symbol", argument.columns.shape[1]), ("quotient", 2)),
        columns=np.column_stack([argument.columns, roots]),
    )
    return Rows(selector(roots, width, -1.0), 0 * ones, (quotient,)).take(lines, size**-0.5)


def _rounded(terms: Terms, typical: Floats) -> Terms:
    written: list[Instruction] = []
    for at, instruction in enumerate(terms.shape):
        if not _is_kink(terms.shape, at):
            written.append(instruction)
            continue
        if instruction[0] == "power":
            written.pop()
        size = _size_on_top(terms, at - (instruction[0] == "power"), typical)
        if instruction[0] == "abs":
            written += _SQUARED
            size = size**2
        written += [("literal", _SHARE**2 * size), ("sum", 2), ("sqrt", 1)]
    return replace(terms, shape=tuple(written))


def _size_on_top(terms: Terms, length: int, point: Floats) -> float:
    """The largest value that the first `length` instructions leave on top of the stack."""
    program = terms.shape[:length]
    depth = sum(1 - count if name in NUMPY else name != "keep" for name, count in program)
    operations = {**NUMPY, "top": lambda *stack: stack[-1]}
    with np.errstate(all="ignore"):
        operands = list(point[terms.columns.T]), [*terms.numbers.T]
        values = replay((*program, ("top", depth)), *operands, operations)
    return float(np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)).max()) or 1.0
