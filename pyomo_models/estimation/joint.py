"""All experiments as one nonlinear program, in which they share the parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_models.dynamics.scaling import observed_scales, row_scales
from pyomo_models.estimation.trials import Trial, Unknown
from pyomo_models.solver.ipopt import Ipopt
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.matrices import selector

_OPTIONS = {"tol": 1e-10, "mu_init": 1e-4, "max_iter": 400, "bound_relax_factor": 1e-10}
_SIZE = 100.0  # of the objective for a model that explains nothing; it must outweigh the barrier
_GOOD_ENOUGH = 0.02  # the share of the data's variance left, beyond which other starts are tried
_OTHER_GUESSES = (1.0, 0.1, 10.0)


@dataclass(frozen=True)
class Attempt:
    solution: Solution
    scale: Floats
    row_sizes: Floats
    misfit: float  # the squared error, as a share of the data's variance

    @property
    def is_solved(self) -> bool:
        return self.solution.status is Status.SOLVED


class Joint:
    """`places[k]` gives, for each column of trial `k`, its column here."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.trials = trials
        offsets = np.cumsum([0] + [trial.system.width for trial in trials])
        self.width = int(offsets[-1])
        self.places = [np.arange(*offsets[k : k + 2]) for k in range(len(trials))]
        self.unknowns: list[tuple[Trial, Unknown]] = []
        shared: dict[str, int] = {}
        columns = []
        for trial, place in zip(trials, self.places, strict=True):
            for each in trial.unknowns:
                if each.is_shared and each.name in shared:
                    place[each.column] = shared[each.name]
                else:
                    shared[each.name] = place[each.column]
                    columns.append(place[each.column])
                    self.unknowns.append((trial, each))
        self.columns = np.array(columns, dtype=int)
        self.dependent = np.concatenate([trial.dependent for trial in trials])
        self.free = self.dependent | np.isin(np.arange(self.width), self.columns)
        self.lower = np.concatenate([trial.lower for trial in trials])
        self.upper = np.concatenate([trial.upper for trial in trials])
        self.equations = self._stack([trial.equations.rows for trial in trials])
        self.limits = self._stack([trial.limits.rows for trial in trials])
        # A condition on shared parameters alone is the same in every experiment.
        self.ties = self._stack(
            [
                trial.ties.rows.take((trial.ties.rows.count(self._own(trial)) > 0) | (k == 0))
                for k, trial in enumerate(trials)
            ]
        )
        parts = self._stack([trial.system.objective for trial in trials])
        self.objective = Rows(
            sparse.csr_array(np.ones((1, len(parts))) @ parts.linear),
            parts.constant.sum(keepdims=True),
            tuple(replace(terms, rows=0 * terms.rows) for terms in parts.groups),
        )
        samples = [each for trial in trials for each in trial.experiment.outputs.values()]
        self.variance = sum(
            each.weights @ (each.values - each.values.mean()) ** 2 for each in samples
        )
        self.variance += 1e-10 * sum(each.weights @ each.values**2 for each in samples)
        self.variance = self.variance or 1.0

    @staticmethod
    def _own(trial: Trial) -> Floats:
        local = [each.column for each in trial.unknowns if not each.is_shared]
        return trial.dependent | np.isin(np.arange(trial.system.width), local)

    def _stack(self, parts: Sequence[Rows]) -> Rows:
        return Rows.stack(
            [
                Rows(
                    rows.linear @ selector(place, self.width),
                    rows.constant,
                    tuple(replace(terms, columns=place[terms.columns]) for terms in rows.groups),
                )
                for rows, place in zip(parts, self.places, strict=True)
            ]
        )

    def solve(self, known: Sequence[float] | None = None, tee: bool = False) -> Attempt:
        """The best of several starts. `known` are the unknowns from a coarser mesh."""
        attempts: list[Attempt] = []
        for point in self._starts(known):
            attempts.append(self._solve_from(point, tee))
            best = min(attempts, key=lambda each: (not each.is_solved, each.misfit))
            found = [each.misfit for each in attempts if each.is_solved]
            is_confirmed = sum(each < best.misfit * (1 + 1e-6) for each in found) > 2
            if best.is_solved and (known is not None or best.misfit < _GOOD_ENOUGH or is_confirmed):
                break
        if not best.is_solved:
            refuted = (each for each in attempts if each.solution.status is Status.INFEASIBLE)
            return next(refuted, best)
        moved = np.abs(best.solution.point / best.scale)[self.columns]
        if ((moved > 30) | (moved < 1 / 30)).any():  # the guesses were a poor guide to the scales
            again = self._solve_from(best.solution.point, tee)
            return again if again.is_solved and again.misfit <= best.misfit else best
        return best

    def _starts(self, known: Sequence[float] | None) -> Iterator[Floats]:
        """Measured states start on the data first, which keeps a fit out of most false minima."""
        guesses = np.concatenate([trial.guesses() for trial in self.trials])
        is_parameter = np.array([not each.state for _, each in self.unknowns], dtype=bool)
        if known is not None:
            guesses[self.columns] = known
            yield self._start(guesses, True, False)
        yield self._start(guesses, True, True)
        for factor in _OTHER_GUESSES if is_parameter.any() else (1.0,):
            others = guesses.copy()
            others[self.columns[is_parameter]] *= factor
            yield self._start(
                others.clip(self.lower, self.upper, where=self.free, out=others), True, False
            )
        yield self._start(guesses, False, True)

    def _start(self, values: Floats, simulated: bool, follows_data: bool) -> Floats:
        pairs = zip(self.trials, self.places, strict=True)
        return np.concatenate(
            [trial.start(values[at], simulated, follows_data) for trial, at in pairs]
        )

    def _solve_from(self, point: Floats, tee: bool) -> Attempt:
        pairs = zip(self.trials, self.places, strict=True)
        scale = np.concatenate(
            [observed_scales(each.system, each.scale, point[at]) for each, at in pairs]
        )
        for (trial, unknown), column in zip(self.unknowns, self.columns, strict=True):
            if not unknown.state:  # an estimate near zero says nothing of the parameter's size
                scale[column] = max(scale[column], 1e-3 * trial.scale[unknown.column])
        rows = Rows.stack([self.equations, self.ties, self.limits])
        sizes = row_scales(rows, self._families(), scale * self.free, point)
        program = Program(
            self.objective.take(np.zeros(1, dtype=int), _SIZE / self.variance),
            rows.take(np.arange(len(rows)), 1 / sizes),
            self.free,
            scale,
        )
        floor = np.where(np.arange(len(rows)) < len(rows) - len(self.limits), 0.0, -np.inf)
        instance = Instance(point, self.lower, self.upper, floor, np.zeros(len(rows)))
        solution = Ipopt(program).solve(instance, _OPTIONS, tee)
        misfit = float(self.objective.values(solution.point)[0] / self.variance)
        return Attempt(solution, scale, sizes, misfit if np.isfinite(misfit) else np.inf)

    def _families(self) -> Indices:
        """Rows of one family are scaled alike."""
        parts = [trial.equations.families for trial in self.trials]
        parts += [np.arange(len(self.ties)), *(trial.limits.families for trial in self.trials)]
        offsets = np.cumsum([0] + [part.max(initial=-1) + 1 for part in parts])
        return np.concatenate([part + at for part, at in zip(parts, offsets, strict=False)])

    def slopes(self, attempt: Attempt) -> Floats | None:
        """Columns by unknowns: how every value moves with them. None if that is not defined."""
        point, count = attempt.solution.point, len(self.equations)
        jacobian = sparse.csc_array(
            sparse.diags_array(1 / attempt.row_sizes[:count])
            @ self.equations.jacobian(point)
            @ sparse.diags_array(attempt.scale)
        )
        slopes = np.zeros((self.width, len(self.columns)))
        slopes[self.columns, np.arange(len(self.columns))] = 1.0
        try:
            square = splu(sparse.csc_matrix(jacobian[:, self.dependent]))
        except (RuntimeError, ValueError):
            return None
        slopes[self.dependent] = -square.solve(jacobian[:, self.columns].toarray())
        slopes *= attempt.scale[:, None] / attempt.scale[self.columns]
        return slopes if np.isfinite(slopes).all() else None

    def binding_limits(self, attempt: Attempt) -> list[str]:
        """The model's own limits that hold the solution back, other than bounds on unknowns."""
        solution, names = attempt.solution, []
        gaps = np.minimum(solution.point - self.lower, self.upper - solution.point) / attempt.scale
        pulls = np.abs(solution.bound_multipliers) * attempt.scale
        held = self.dependent & (pulls > 1e-3) & (gaps < 1e-6)
        row = len(self.equations) + len(self.ties)
        for trial, place in zip(self.trials, self.places, strict=True):
            names += [trial.system.places[column].family for column in np.flatnonzero(held[place])]
            pulls = solution.row_multipliers[row : row + len(trial.limits)]
            names += [
                trial.limits.names[at] for at in np.flatnonzero(trial.is_own_limit & (pulls > 1e-3))
            ]
            row += len(trial.limits)
        return list(dict.fromkeys(names))
