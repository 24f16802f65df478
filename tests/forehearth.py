"""The published forehearth models, test signals, and plants that are simulated independently."""

import numpy as np
import pandas as pd
from scipy.signal import cont2discrete, lsim

from pyomo_models.adaptive import LinearModel
from pyomo_models.control import PID

# a0 * 1e5, a1 * 1e3, b10 * 1e5, b20 * 1e4, from Drapała and Byrski.
PUBLISHED = [
    (7.90, 18.3, 10.1, 2.95),
    (4.18, 8.92, 3.68, 1.86),
    (10.8, 4.36, 8.72, 1.12),
    (4.96, 6.61, 3.96, 1.20),
    (5.78, 4.13, 5.75, 1.08),
    (5.07, 4.11, 5.33, 0.966),
    (4.94, 4.93, 4.91, 1.08),
    (4.17, 11.6, 7.27, 1.03),
    (9.49, 17.9, 21.5, 0.574),
    (7.76, 14.7, 11.2, 0.911),
    (5.32, 14.0, 4.12, 1.50),
    (8.14, 8.19, 9.45, 1.30),
    (7.55, 4.42, 7.45, 0.989),
    (8.09, 6.44, 7.13, 1.98),
    (6.89, 5.28, 6.03, 1.75),
    (7.96, 3.36, 7.77, 1.71),
]


def published(a0, a1, b10, b20, **point):
    return LinearModel("y", (a0 / 1e5, a1 / 1e3), {"w": (b10 / 1e5,), "u": (b20 / 1e4,)}, point)


P4 = published(*PUBLISHED[3])
REST = {"w": 0, "u": 0, "y": 0}


def coefficients(model):
    return np.concatenate([model.denominator, *model.numerators.values()])


def _table(t, w, u):
    return pd.DataFrame({"w": w, "u": u}, index=pd.Index(t, name="time"))


def sines(end=2000, step=1.0):
    t = np.arange(0, end + step / 2, step)
    turn = 2 * np.pi * t
    w = 3 * np.sin(turn / 900) + np.sin(turn / 370)
    return _table(t, w, np.sin(turn / 600 + 1) + 0.5 * np.sin(turn / 230))


def steps():
    t = np.arange(4001.0)
    w = np.interp(t, [300, 700, 2200, 2600], [0, 2, 2, -1])
    return _table(t, w, 1.0 * ((t >= 1000) & (t < 1700)) - ((t >= 2900) & (t < 3400)))


def cycle(end=9000):
    t = np.arange(end + 1.0)
    w = np.interp(t % 3000, [300, 500, 1300, 1500, 2000, 2200], [0, 2, 2, -1, -1, 0])
    u = np.interp(t % 3000, [600, 650, 1300, 1350, 1900, 1950], [0, 1, 1, -0.5, -0.5, 0])
    return _table(t, w, u)


def respond(model, table, start=None, held=False):
    """The table with the model's output by SciPy, and the states."""
    times = table.index.to_numpy() - table.index[0]
    inputs = table[list(model.inputs)].to_numpy()
    _, y, x = lsim(model.to_scipy(), inputs, times, start, interp=not held)
    return table.assign(**{model.output: y}), x.reshape(len(y), -1)


class LinearPlant:
    """A model with inputs w and u, in steps of 1 s. `w` is a function of time."""

    def __init__(self, model, w=lambda t: 0.0):
        self.w, self.time, self.state, self.outputs = w, 0, np.zeros(model.order), []
        self.become(model)

    def become(self, model):
        system, self.point = model.to_scipy(), model.operating_point
        self.A, self.B, *_ = cont2discrete((system.A, system.B, system.C, system.D), 1.0)

    def measure(self):
        return {"w": self.w(self.time), "y": self.state[-1]}

    def advance(self, move, duration):
        for _ in range(round(duration)):
            inputs = [self.w(self.time + 0.5), move["u"] - self.point["u"]]
            self.state = self.A @ self.state + self.B @ inputs
            self.time += 1
            self.outputs.append(self.state[-1])


def gas_pi(setpoint=0.0, **changes):
    settings = {"gain": 0.2, "integral_time": 150, "sample_time": 10, "initial": 3}
    return PID("y", "u", setpoint, **settings | {"limits": (0.6, 6), "rate_limit": 0.15} | changes)
