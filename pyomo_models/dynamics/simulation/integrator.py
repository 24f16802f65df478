"""Integrates one `Dae` across one stretch of time with SUNDIALS."""

import re

import casadi as ca
import numpy as np

from pyomo_models.dynamics.simulation.slices import Dae
from pyomo_models.support.arrays import Floats

_TOLERANCE, _ROUGH_TOLERANCE = 1e-10, 1e-6  # relative, and absolute in each series' scale
_MOST_STEPS = 20_000
_UNDERFLOW = 1e-100  # SUNDIALS stalls on numbers whose squares vanish, as in a bell curve's tails


class IntegrationError(Exception):
    """The integrator gave up. The message is its reason."""


class Integrator:
    """Over a stretch, each channel is a polynomial of `order` coefficients in the time fraction."""

    def __init__(self, dae: Dae, order: int, outputs: Floats, rough: bool = False) -> None:
        # SUNDIALS needs a state, so the time fraction is always the first.
        clock = ca.SX.sym("clock")
        states = ca.SX.sym("states", len(dae.states))
        implicit = ca.SX.sym("implicit", len(dae.implicit))
        state_scale = ca.SX.sym("state_scale", len(dae.states))
        implicit_scale = ca.SX.sym("implicit_scale", len(dae.implicit))
        coefficients = ca.SX.sym("coefficients", order, len(dae.channel_series))
        length = ca.SX.sym("length")
        channels = coefficients.T @ ca.vertcat(*(clock**power for power in range(order)))
        rates, residuals, tracked = dae.equations(
            states * state_scale, implicit * implicit_scale, channels
        )
        x = ca.vertcat(clock, states)
        p = ca.vertcat(length, state_scale, implicit_scale, ca.vec(coefficients))
        problem = {"x": x, "p": p, "ode": ca.vertcat(1, length * rates / state_scale)}
        options = {
            **dict.fromkeys(("abstol", "reltol"), _ROUGH_TOLERANCE if rough else _TOLERANCE),
            "max_num_steps": _MOST_STEPS,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        begin = ca.MX.sym("begin", len(dae.states) + len(dae.implicit) + p.numel())
        x0, z0, parameters = ca.vertsplit(
            begin, np.cumsum([0, states.numel(), implicit.numel(), p.numel()]).tolist()
        )
        x0 = ca.vertcat(0, x0)
        if implicit.numel():
            problem |= {"z": implicit, "alg": residuals}
            z0 = _consistent(x, implicit, p, residuals)(z0, ca.vertcat(x0, parameters))
        method = "idas" if implicit.numel() else "cvodes"
        run = ca.integrator("run", method, problem, 0.0, outputs.tolist(), options)
        end = run(x0=x0, z0=z0, p=parameters)
        report = ca.Function("report", [x, implicit, p], [tracked]).map(len(outputs))
        algebraic = end["zf"] if implicit.numel() else ca.MX(0, len(outputs))
        self._function = ca.Function(
            "stretch", [begin], [ca.densify(report(end["xf"], algebraic, parameters))]
        )
        self._dae, self._outputs = dae, len(outputs)

    def __call__(self, start: Floats, scale: Floats, length: float, coefficients: Floats) -> Floats:
        """The tracked series at each output. `start` and `scale` have an entry for every series."""
        states, implicit = self._dae.states, self._dae.implicit
        begin = np.concatenate(
            [
                start[states] / scale[states],
                start[implicit] / scale[implicit],
                [length],
                scale[states],
                scale[implicit],
                coefficients.ravel(),
            ]
        )
        begin[np.abs(begin) < _UNDERFLOW] = 0.0
        try:
            result = np.array(self._function(ca.DM(begin.tolist())).nonzeros())
        except RuntimeError as error:
            flag = re.search(r"\b(?:CV|IDA)_[A-Z_]+", str(error))
            raise IntegrationError(flag.group() if flag else "no consistent state") from None
        if not np.isfinite(result).all():
            raise IntegrationError("an expression is undefined")
        return result.reshape(self._outputs, -1)


def _consistent(x: ca.SX, implicit: ca.SX, p: ca.SX, residuals: ca.SX) -> ca.Function:
    """Newton's method for the algebraic variables, which jump when an input does."""
    equations = ca.Function("algebraic", [implicit, ca.vertcat(x, p)], [residuals])
    options = {
        "abstol": 0.0,
        "abstolStep": 1e-11,
        "max_iter": 50,
        "error_on_fail": False,
        "show_eval_warnings": False,
    }
    return ca.rootfinder("consistent", "newton", equations, options)
