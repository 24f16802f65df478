"""Where logarithms, roots and quotients are defined, and why a term cannot be evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.solver.shapes import NUMPY, replay
from pyomo_models.support.arrays import Flags, Floats


def domain_walls(
    rows: Rows, point: Floats, free: Flags, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Bounds on single columns that keep the rows defined, however far other bounds give way.

    An argument that is linear in one column must stay positive. A divisor, or a factor of an
    argument, must keep whatever sign `lower` and `upper` give it.
    """
    walls = np.full(rows.width, -np.inf), np.full(rows.width, np.inf)
    for terms in rows.groups:
        if not any(operation == "if" for operation, _ in terms.shape):
            _WallFinder(terms, point, free, (lower, upper), walls).run()
    return walls


@dataclass(frozen=True)
class _Form:
    """`slope * symbol + offset` for each term, or else the affine forms that it is a product of."""

    slot: int | None = None
    slope: Any = 0.0
    offset: Any = 0.0
    factors: "tuple[_Form, ...] | None" = None

    @property
    def is_number(self) -> bool:
        return self.factors is None and self.slot is None

    @property
    def parts(self) -> "tuple[_Form, ...]":
        return self.factors if self.factors is not None else () if self.is_number else (self,)


class _WallFinder:
    def __init__(
        self,
        terms: Terms,
        point: Floats,
        free: Flags,
        bounds: tuple[Floats, Floats],
        walls: tuple[Floats, Floats],
    ) -> None:
        self._terms, self._bounds, self._walls = terms, bounds, walls
        self._symbols = [
            _Form(slot, 1.0) if free[columns].any() else _Form(offset=point[columns])
            for slot, columns in enumerate(terms.columns.T)
        ]

    def run(self) -> None:
        numbers = [_Form(offset=each) for each in self._terms.numbers.T]
        with np.errstate(all="ignore"):
            replay(
                self._terms.shape,
                self._symbols,
                numbers,
                {name: self._operation(name) for name in NUMPY},
            )

    def _operation(self, name: str) -> Callable[..., _Form]:
        def apply(*operands: Any) -> _Form:
            forms = [each if isinstance(each, _Form) else _Form(offset=each) for each in operands]
            if all(form.is_number for form in forms):
                return _Form(offset=NUMPY[name](*(form.offset for form in forms)))
            self._guard(name, forms)
            return _combine(name, forms)

        return apply

    def _guard(self, name: str, forms: list[_Form]) -> None:
        exponent = forms[1].offset if name == "power" and forms[1].is_number else None
        fractional = name == "power" and (exponent is None or np.all(exponent % 1 != 0))
        if name in ("log", "log10", "sqrt") or fractional:
            for part in forms[0].parts:
                self._wall(part, must_be_positive=part is forms[0])
        elif name == "quotient" or (exponent is not None and np.all(exponent < 0)):
            for part in forms[name == "quotient"].parts:
                self._wall(part, must_be_positive=False)

    def _wall(self, form: _Form, must_be_positive: bool) -> None:
        columns = self._terms.columns[:, form.slot]
        slope = np.broadcast_to(form.slope, columns.shape)
        edge = -form.offset / slope
        above, below = self._bounds[0][columns] >= edge, self._bounds[1][columns] <= edge
        if must_be_positive:
            above, below = slope > 0, slope < 0
        above, below = above & np.isfinite(edge), below & np.isfinite(edge)
        np.maximum.at(self._walls[0], columns[above], edge[above])
        np.minimum.at(self._walls[1], columns[below], edge[below])


def _combine(name: str, forms: list[_Form]) -> _Form:
    if name == "negative":
        name, forms = "product", [forms[0], _Form(offset=-1.0)]
    if name == "quotient" and forms[1].is_number:
        name, forms = "product", [forms[0], _Form(offset=1 / np.asarray(forms[1].offset))]
    varying = [form for form in forms if not form.is_number]
    if len(varying) == 1 and varying[0].factors is None and name in ("sum", "product"):
        form = varying[0]
        number = NUMPY[name](*(each.offset for each in forms))
        if name == "sum":
            return _Form(form.slot, form.slope, number)
        factor = next(each.offset for each in forms if each is not form)
        return _Form(form.slot, form.slope * factor, number)
    if name in ("product", "quotient", "power", "sqrt"):
        multiplied = forms[:1] if name == "power" else forms
        return _Form(factors=tuple(part for form in multiplied for part in form.parts))
    return _Form(factors=())


def undefined_operation(terms: Terms, point: Floats) -> str:
    """The first operation of the first term that has no finite result, such as 'log(-1)'."""
    faults: list[str] = []

    def checked(name: str) -> Callable[..., Any]:
        def apply(*operands: Any) -> Any:
            result = NUMPY[name](*operands)
            if not np.isfinite(result):
                shown = [f"{operand:.6g}" for operand in operands]
                symbol = {"quotient": " / ", "power": " ** ", "product": " * ", "sum": " + "}.get(
                    name
                )
                faults.append(symbol.join(shown) if symbol else f"{name}({', '.join(shown)})")
            return result

        return apply

    with np.errstate(all="ignore"):
        operands = list(point[terms.columns[0]]), list(terms.numbers[0])
        replay(terms.shape, *operands, {name: checked(name) for name in NUMPY})
    return faults[0] if faults else "a term"
