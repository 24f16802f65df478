"""Calls to compiled external functions. Only a solver executable can differentiate them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class Call:
    """One function with its text arguments. The numeric ones stand where `texts` has None."""

    library: str
    symbol: str
    texts: tuple[str | None, ...]
    function: Any = field(compare=False)

    def __format__(self, _: str) -> str:
        return self.function.name

    def expression(self, *operands: Any) -> Any:
        return self.function(*self._arguments(operands))

    def evaluate(self, *operands: Any) -> Floats:
        return np.vectorize(self._evaluate_one, otypes=[float])(*operands)

    def refuse(self, *_: Any) -> NoReturn:
        raise ModelError(
            f"The model calls the external function '{self.function.name}', which the embedded "
            "solver cannot differentiate. Write it as a Pyomo expression, or put an ipopt "
            "executable on the PATH ('idaes get-extensions' installs one) and leave the solver "
            "unset, so that a diagnosis uses it."
        )

    def _evaluate_one(self, *numbers: float) -> float:
        try:
            return self.function.evaluate(self._arguments([float(each) for each in numbers]))
        except OSError as error:
            raise ModelError(
                f"The external function '{self.function.name}' needs the library "
                f"'{self.library}', which cannot be loaded ({error}). Install it."
            ) from None
        except (ArithmeticError, ValueError, RuntimeError):
            return np.nan

    def _arguments(self, operands: Sequence[Any]) -> list[Any]:
        numeric = iter(operands)
        return [next(numeric) if text is None else text for text in self.texts]
