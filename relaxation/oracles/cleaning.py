"""Takes a solver's last digits of noise out of a point, before it is judged once more."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices
from relaxation.elastic.arrays import ScaledProgram
from relaxation.judge import TOLERANCE, family_maxima, term_sizes

_NOISE = 1e-7  # of a family's scale
_STEPS = 6
_LEAST_MOVE = 1e-3  # of its family's largest value, for a column that is itself about zero


def without_noise(point: Floats, families: Indices, free: Flags, scale: Floats) -> Floats:
    """A quantity that is nowhere distinct from zero is zero."""
    is_noise = family_maxima(np.abs(point) / scale, families) < _NOISE
    return np.where(free & is_noise, 0.0, point)


def projected(
    program: ScaledProgram, point: Floats, families: Indices, ceilings: Rows, sizes: Floats
) -> Floats:
    """The nearest point, in relative terms, that obeys the balances and keeps `ceilings` <= 0."""
    instance, choices, point = program.instance, program.program.choices, point.copy()
    movable = program.program.free & (True if choices is None else ~choices.integer)
    is_active = np.zeros(len(ceilings), dtype=bool)
    for _ in range(_STEPS):
        is_active |= ceilings.values(point) > 0.1 * TOLERANCE * sizes
        own = term_sizes(program.balances, program.families, point)
        rows = Rows.stack(
            [
                program.balances.take(np.arange(len(own)), 1 / own),
                ceilings.take(is_active, 1 / sizes[is_active]),
            ]
        )
        errors = rows.values(point)
        if not np.isfinite(errors).all() or np.abs(errors).max(initial=0.0) < 0.01 * TOLERANCE:
            break
        reach = np.maximum(np.abs(point), _LEAST_MOVE * family_maxima(np.abs(point), families))
        slopes = sparse.csr_array(rows.jacobian(point).multiply(reach * movable))
        slopes.data[~np.isfinite(slopes.data)] = 0.0
        try:
            step = least_step(slopes, -errors)
        except RuntimeError:
            break
        moved = point + reach * movable * step
        point = np.where(movable, np.clip(moved, instance.lower, instance.upper), point)
        movable = movable & (point == moved)
    return point


def least_step(slopes: sparse.csr_array, changes: Floats) -> Floats:
    """The shortest step that makes these changes. Rows may depend on each other."""
    height, width = slopes.shape
    blocks = [[sparse.eye_array(width), slopes.T], [slopes, -1e-14 * sparse.eye_array(height)]]
    matrix = sparse.csc_matrix(sparse.block_array(blocks))
    matrix.eliminate_zeros()  # of the columns that may not move
    # A pivot in a long row, such as that of a duration, would fill the factors in.
    weights = 1.0 / np.diff(matrix.indptr) ** 2.0
    matrix.data *= weights[matrix.indices]
    return splu(matrix).solve(weights * np.append(np.zeros(width), changes))[:width]
