"""A continuous-time linear model with several inputs and one output."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Block, Constraint, Var
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import block_diag
from scipy.signal import StateSpace

from pyomo_models.adaptive import saving
from pyomo_models.adaptive.record import Record, from_table
from pyomo_models.adaptive.sampled import Sampled
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath

if TYPE_CHECKING:
    import control
    import pandas as pd

MAX_INPUTS = 20
PADE_ORDER, _MOST_PADE = 6, 30
_MOST_STATES = 12


@dataclass(frozen=True)
class LinearModel:
    """a[0] y + a[1] y' + ... + y^(n) = the sum over the inputs of b[0] u + b[1] u' + ...

    `denominator` is a, without its last coefficient of 1. `numerators` holds each input's b.
    Signals are deviations from `operating_point`, in which a missing signal counts as 0. Each
    input acts after its dead time in `delays`, which is 0 unless given.
    """

    output: str
    denominator: Sequence[float]
    numerators: Mapping[str, Sequence[float]]
    operating_point: Mapping[str, float] = field(default_factory=dict)
    delays: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        denominator = _coefficients("the denominator", self.denominator, _MOST_STATES)
        checks.distinct(self.output, self.inputs)
        checks.whole("The number of inputs", len(self.inputs), 1, MAX_INPUTS)
        signals = (*self.inputs, self.output)
        if not all(isinstance(name, str) for name in signals):
            raise ModelError(f"Signals must be named by text, not {signals!r}. Rename them.")
        numerators = {
            name: _coefficients(f"the numerator of '{name}'", values, len(denominator))
            for name, values in self.numerators.items()
        }
        checks.known("signal", self.operating_point, signals)
        point = {
            name: checks.finite(f"'{name}' at the operating point", value)
            for name, value in (dict.fromkeys(signals, 0.0) | dict(self.operating_point)).items()
        }
        checks.known("input", by_input("delays", self.delays, self.inputs), self.inputs)
        delays = {
            name: checks.positive(f"The dead time of '{name}'", self.delays.get(name, 0), True)
            for name in self.inputs
        }
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "denominator", denominator)
        object.__setattr__(self, "numerators", numerators)
        object.__setattr__(self, "operating_point", point)

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.numerators)

    @property
    def order(self) -> int:
        return len(self.denominator)

    @property
    def poles(self) -> Floats:
        """The slowest first."""
        roots = np.roots([1.0, *reversed(self.denominator)])
        return roots[np.lexsort((-roots.imag, -roots.real))]

    @property
    def is_stable(self) -> bool:
        return bool((self.poles.real < 0).all())

    @property
    def gains(self) -> dict[str, float]:
        """The steady change of the output per unit of each input."""
        self._require_stable("steady gains")
        return {name: b[0] / self.denominator[0] for name, b in self.numerators.items()}

    @property
    def time_constants(self) -> tuple[float, ...]:
        """The decay time of each pole, the slowest first. An oscillating pair shares one."""
        self._require_stable("time constants")
        return tuple((-1 / self.poles.real).tolist())

    def to_scipy(self, pade: int = PADE_ORDER) -> StateSpace:
        """The observer canonical form, in deviations, with the inputs in the order of `inputs`.

        Each dead time becomes a Padé approximant of order `pade`, whose states follow the model's
        own. With `pade=0` the dead times are left out.
        """
        return StateSpace(*_rational(self, pade), np.zeros((1, len(self.inputs))))

    def to_control(self, pade: int = PADE_ORDER) -> "control.StateSpace":
        """The system of `to_scipy` for python-control, with its signals named."""
        try:
            import control
        except ImportError:
            raise ModelError(
                "python-control is not installed. Run 'pip install control'."
            ) from None
        # It keeps the dot for naming a signal within a system.
        *inputs, output = (name.replace(".", "_") for name in (*self.inputs, self.output))
        return control.ss(*_rational(self, pade), 0, inputs=inputs, outputs=[output])

    def to_block(self, time: ContinuousSet, pade: int = PADE_ORDER) -> Block:
        """A Pyomo block with `u[t, input]` and `y[t]` in the signals' own units.

        Its states `x[t, i]` are those of `to_scipy`, and start fixed at the operating point.
        """
        if not isinstance(time, ContinuousSet):
            raise ModelError("The time of a model's block must be a ContinuousSet. Pass one.")
        A, B, _ = (each.tolist() for each in _rational(self, pade))
        point, states = self.operating_point, list(range(len(A)))

        def balance(b: Any, t: float, i: int) -> Any:
            own = sum(A[i][j] * b.x[t, j] for j in states if A[i][j])
            pairs = zip(self.inputs, B[i], strict=True)
            return b.dx[t, i] == own + sum(k * (b.u[t, u] - point[u]) for u, k in pairs if k)

        def build(block: Any) -> None:
            block.u = Var(time, list(self.inputs), initialize=lambda _, t, name: point[name])
            block.y = Var(time, initialize=point[self.output], doc=self.output)
            block.x = Var(time, states, initialize=0.0)
            block.dx = DerivativeVar(block.x, wrt=time)
            block.balance = Constraint(time, states, rule=balance)
            block.output = Constraint(
                time, rule=lambda b, t: b.y[t] == point[self.output] + b.x[t, self.order - 1]
            )
            block.x[time.first(), :].fix()

        return Block(rule=build)

    def predict(self, table: "pd.DataFrame", held: Collection[str] = ()) -> "pd.Series":
        """The output at the table's times for its inputs, from rest at the operating point."""
        import pandas as pd

        record = from_table(table, self.inputs, checks.known("held input", held, self.inputs))
        system = sampled(self, record)
        with np.errstate(all="ignore"):
            output = system.states(record.deviations(self.inputs, self.operating_point)) @ system.C
        if not np.isfinite(output).all():
            raise ModelError("The model is unstable, and its output overflows. Use less data.")
        values = np.interp(table.index, record.times, output, left=np.nan, right=np.nan)
        return pd.Series(values + self.operating_point[self.output], table.index, name=self.output)

    def save(self, path: StrPath) -> None:
        """Write the model as JSON, for `load`."""
        saving.write(path, vars(self))

    @classmethod
    def load(cls, path: StrPath) -> "LinearModel":
        """Read a saved model. A damaged file, or one from a newer release, raises `ModelError`."""
        content = saving.read(path)
        try:
            return cls(**content)
        except ModelError as error:
            raise ModelError(f"'{path}' is damaged. {error}") from None

    def __str__(self) -> str:
        left = _terms(self.output, [*self.denominator, 1.0])[::-1]
        right = [
            term + (f"(t - {self.delays[name]:.5g})" if self.delays[name] else "")
            for name, b in self.numerators.items()
            for term in _terms(name, b)[::-1]
        ]
        return " = ".join(" ".join(side).removeprefix("+ ") for side in (left, right))

    def _require_stable(self, what: str) -> None:
        if not self.is_stable:
            raise ModelError(
                f"The model of '{self.output}' has a pole at {self.poles[0]:.4g}, so it does not "
                f"settle and has no {what}. Use a stable model."
            )


def by_input(what: str, given: Mapping[str, Any], inputs: Sequence[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"Give the {what} by input, such as {{'{inputs[0]}': 0}}, not {given!r}.")
    return given


def matrices(model: LinearModel) -> tuple[Floats, Floats, Floats]:
    A = np.eye(model.order, k=-1)
    A[:, -1] = np.negative(model.denominator)
    B = np.zeros((model.order, len(model.inputs)))
    for at, b in enumerate(model.numerators.values()):
        B[: len(b), at] = b
    return A, B, np.eye(model.order)[-1:]


def sampled(model: LinearModel, record: Record) -> Sampled:
    held = [name in record.held for name in model.inputs]
    scale, delays = state_scale(model, record.duration), list(model.delays.values())
    return Sampled(*matrices(model), record.step, held, scale, delays)


def state_scale(model: LinearModel, duration: float) -> Floats:
    """Each state exceeds the next by the rate of one more pole, the fastest first."""
    rates = np.sort(np.maximum(np.abs(model.poles), 1 / duration))[::-1]
    return np.cumprod([1.0, *rates[:-1]])[::-1]


def _rational(model: LinearModel, pade: int) -> tuple[Floats, Floats, Floats]:
    """The matrices with each dead time as a Padé approximant, whose states follow the model's."""
    checks.whole("The order of the Padé approximant", pade, 0, _MOST_PADE)
    A, B, C = matrices(model)
    # The continued fraction of tanh gives a ladder, which is well conditioned at any order.
    odd = 2.0 * np.arange(pade) + 1
    rungs = np.diag(1 / np.sqrt(odd[:-1] * odd[1:]), 1)
    for at, delay in enumerate(model.delays.values()):
        if delay and pade:
            first = np.eye(pade)[0]
            flow = np.linalg.inv(rungs - rungs.T - np.outer(first, first))
            own, size = B[:, at].copy(), len(A)
            A = block_diag(A, 2 / delay * flow)
            A[:size, size:] = np.outer(own, 2 * flow[0])
            B, C = np.pad(B, ((0, pade), (0, 0))), np.pad(C, ((0, 0), (0, pade)))
            B[:, at] = np.append(own * (-1) ** pade, 2 / delay * flow[:, 0])
    return A, B, C


def _coefficients(what: str, values: Sequence[float], most: int) -> tuple[float, ...]:
    if not hasattr(values, "__len__"):
        raise ModelError(f"Give {what} as a list of coefficients, not {values!r}.")
    checks.whole(f"The length of {what}", len(values), 1, most)
    return tuple(checks.finite(f"Each coefficient of {what}", value) for value in values)


def _terms(name: str, coefficients: Sequence[float]) -> list[str]:
    return [
        ("- " if value < 0 else "+ ")
        + ("" if abs(value) == 1 else f"{abs(value):.5g} ")
        + name
        + "'" * order
        for order, value in enumerate(coefficients)
    ]
