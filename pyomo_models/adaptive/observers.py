"""Exact integral observers of the state at both ends of a window."""

from collections.abc import Collection
from typing import Any

import numpy as np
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

    The integral formulas hold a growing exponential. This is their equivalent: the state whose
    free response best explains what the inputs leave unexplained.
    """

    def __init__(
        self, model: Any, window: float, sample_time: float, held: Collection[Any] = ()
    ) -> None:
        A, B, C, names = _parts(model)
        steps = checks.positive("The window", window) / checks.positive("sample_time", sample_time)
        if not len(A) <= steps + 0.5 < MAX_SAMPLES:
            raise ModelError(
                f"The observer's window of {window:g} holds {steps:.3g} steps of {sample_time:g}, "
                f"and must hold {len(A)} to {MAX_SAMPLES:,}. Change the window or the sampling."
            )
        self.samples = int(steps + 0.5) + 1
        held = checks.known("held input", held, names)
        self._width = len(names)
        if isinstance(model, LinearModel):
            scale = state_scale(model, window)
        else:
            scale = matrix_balance(A, permute=False, separate=True)[1][0]
        self._system = Sampled(A, B, C, sample_time, [name in held for name in names], scale)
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

    def initial_state(self, inputs: Any, output: Any) -> Floats:
        """The state at the first sample, from the window that starts there.

        `inputs` has a row per sample and a column per input. All are deviations from the model's
        operating point.
        """
        return self._observe(inputs, output, slice(self.samples))[0]

    def final_state(self, inputs: Any, output: Any) -> Floats:
        """The state at the last sample, from the window that ends there."""
        return self._observe(inputs, output, slice(-self.samples, None))[1]

    def _observe(self, inputs: Any, output: Any, window: slice) -> tuple[Floats, Floats]:
        u, y = np.asarray(inputs, dtype=float), np.asarray(output, dtype=float).ravel()
        u = u[:, None] if u.ndim == 1 else u
        if u.shape != (len(y), self._width):
            raise ModelError(
                f"The inputs have shape {u.shape}. Give {len(y)} rows, like the output, and "
                f"{self._width} columns."
            )
        if len(y) < self.samples:
            raise ModelError(
                f"The record has {len(y)} samples, fewer than the {self.samples} of the observer's "
                "window. Record for longer, or shorten the window."
            )
        u, y = u[window], y[window]
        if not (np.isfinite(u).all() and np.isfinite(y).all()):
            raise ModelError("The observer's window has missing values. Fill them in, or wait.")
        forced = self._system.states(u)
        initial = self._fit @ (y - forced @ self._system.C)
        final = self._across @ initial + forced[-1]
        return initial * self._system.scale, final * self._system.scale


def _parts(model: Any) -> tuple[Floats, Floats, Floats, tuple[Any, ...]]:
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
