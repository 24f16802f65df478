"""Exact integral observers of the state at both ends of a window."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance
from scipy.signal import StateSpace

from pyomo_models.adaptive.linear import LinearModel, matrices, state_scale
from pyomo_models.adaptive.record import MAX_SAMPLES
from pyomo_models.adaptive.sampled import Sampled
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

_OBSERVABLE = 1e-11  # the weakest direction of the state against the strongest, in the output


class IntegralObserver:
    """Finds a state from `window` of inputs and output, without a guess and without converging.

    `model` is a `LinearModel`, or a continuous SciPy `StateSpace` with one output. `held` gives
    the inputs that are constant between samples, by name or, for SciPy's form, by position.

    The window holds `samples` rows. A model with dead time also needs the inputs of `lead` rows
    before it; where those are not given, the inputs count as constant until their first row.

    The integral formulas hold a growing exponential. This is their equivalent: the state whose
    free response best explains what the inputs leave unexplained.
    """

    def __init__(
        self,
        model: LinearModel | StateSpace,
        window: float,
        sample_time: float,
        held: Collection[str] | Collection[int] = (),
    ) -> None:
        A, B, C, names = _parts(model)
        steps = checks.positive("The window", window) / checks.positive("sample_time", sample_time)
        if not len(A) <= steps + 0.5 < MAX_SAMPLES:
            raise ModelError(
                f"The observer's window of {window:g} holds {steps:.3g} steps of {sample_time:g}, "
                f"and must hold {len(A)} to {MAX_SAMPLES:,}. Change the window or the sampling."
            )
        self.samples = int(steps + 0.5) + 1
        held = checks.known("held input", held, names)  # type: ignore[arg-type]
        self._width = len(names)
        if isinstance(model, LinearModel):
            scale, delays = state_scale(model, window), list(model.delays.values())
        else:
            scale, delays = matrix_balance(A, permute=False, separate=True)[1][0], []
        is_held = [name in held for name in names]
        self._system = Sampled(A, B, C, sample_time, is_held, scale, delays)
        self.lead = self._system.lead
        if self.lead >= MAX_SAMPLES:
            raise ModelError(f"A dead time spans over {MAX_SAMPLES:,} samples. Sample more slowly.")
        with np.errstate(all="ignore"):
            free = self._system.free_outputs(self.samples)
            self._across = np.linalg.matrix_power(self._system.transition, self.samples - 1)
        if not (np.isfinite(free).all() and np.isfinite(self._across).all()):
            raise ModelError(f"The model overflows within a window of {window:g}. Shorten it.")
        roots = np.ones(self.samples)  # of the trapezoid rule's weights
        roots[[0, -1]] = np.sqrt(0.5)
        left, sizes, right = np.linalg.svd(roots[:, None] * free, full_matrices=False)
        if (seen := int((sizes > _OBSERVABLE * sizes[0]).sum())) < len(A):
            raise ModelError(
                f"The model is unobservable: sampled every {sample_time:g} for {window:g}, its "
                f"output shows only {seen} of {len(A)} states. Remove the hidden states, or "
                "choose a window and a sampling that suit its time constants."
            )
        self._fit = right.T / sizes @ left.T * roots

    def initial_state(self, inputs: ArrayLike, output: ArrayLike) -> Floats:
        """The state at the output's first sample, from the window that starts there.

        `inputs` has a row per sample and a column per input, and ends where `output` does. It may
        begin up to `lead` rows earlier. All are deviations from the model's operating point.
        """
        u, y = self._checked(inputs, output)
        return self._observe(u[: len(u) - len(y) + self.samples], y[: self.samples])[0]

    def final_state(self, inputs: ArrayLike, output: ArrayLike) -> Floats:
        """The state at the last sample, from the window that ends there."""
        u, y = self._checked(inputs, output)
        return self._observe(u[-self.samples - self.lead :], y[-self.samples :])[1]

    def _checked(self, inputs: ArrayLike, output: ArrayLike) -> tuple[Floats, Floats]:
        u, y = np.asarray(inputs, dtype=float), np.asarray(output, dtype=float).ravel()
        u = u[:, None] if u.ndim == 1 else u
        if u.shape[1:] != (self._width,) or not 0 <= len(u) - len(y) <= self.lead:
            raise ModelError(
                f"The inputs have shape {u.shape}. Give {len(y)} rows, like the output, and "
                f"{self._width} columns."
            )
        if len(y) < self.samples:
            raise ModelError(
                f"The record has {len(y)} samples, fewer than the {self.samples} of the observer's "
                "window. Record for longer, or shorten the window."
            )
        return u, y

    def _observe(self, u: Floats, y: Floats) -> tuple[Floats, Floats]:
        if not (np.isfinite(u).all() and np.isfinite(y).all()):
            raise ModelError("The observer's window has missing values. Fill them in, or wait.")
        forced = self._system.continued(u, len(y))
        initial = self._fit @ (y - forced @ self._system.C)
        final = self._across @ initial + forced[-1]
        return initial * self._system.scale, final * self._system.scale


def _parts(model: LinearModel | StateSpace) -> tuple[Floats, Floats, Floats, tuple[object, ...]]:
    if isinstance(model, LinearModel):
        return *matrices(model), model.inputs
    if (
        not isinstance(model, StateSpace)
        or model.dt is not None
        or len(model.C) != 1
        or model.D.any()
        or not all(np.isfinite(each).all() for each in (model.A, model.B, model.C))
    ):
        raise ModelError(
            "An observer needs a LinearModel, or a finite, continuous scipy.signal.StateSpace with "
            "one output and D = 0. Convert the model."
        )
    A, B, C = (each.astype(float) for each in (model.A, model.B, model.C))
    return A, B, C, tuple(range(B.shape[1]))
