"""Confirms the likeliest changes to data by solving."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pyomo_models.dynamics.trajectories import Trajectories, doc_and_unit, time_unit
from pyomo_models.support.background import Job
from relaxation.diagnosis import causes
from relaxation.diagnosis.checks import NOTABLE_DEVIATION, Check
from relaxation.diagnosis.describing import Describer
from relaxation.diagnosis.repairs import shift_question
from relaxation.diagnosis.verification import Verifier
from relaxation.elastic.definition import Question
from relaxation.limits.limit import Limit
from relaxation.oracles.answers import OutOfTimeError, Trial
from relaxation.oracles.engines import Engines
from relaxation.oracles.oracle import Oracle
from relaxation.oracles.solving import Solver
from relaxation.oracles.tactics import optimise
from relaxation.results.records import Change, Repair

_MOST_FOUND, _MOST_TRIED = 3, 5
_LARGE_MODEL = 20_000  # in the size of its expressions; it gets fewer tries


@dataclass(frozen=True)
class Found:
    repairs: list[Repair]
    solves: int
    iterations: int
    is_cut_short: bool


@contextmanager
def data_repairs(oracle: Oracle, verifier: Verifier) -> Iterator[Callable[[], Found]]:
    """They need the least violation only, so a spare core seeks them during the block."""
    solver, engines = oracle.solver, oracle.solver.engines

    def seek() -> Found:
        own = engines.for_a_job()
        repairs: list[Repair] = []
        is_cut_short = False
        try:
            repairs.extend(_confirmed(oracle, verifier, own))
        except OutOfTimeError:
            is_cut_short = True
        solves, iterations = own.solves - engines.solves, own.iterations - engines.iterations
        return Found(repairs, solves, iterations, is_cut_short)

    with Job(seek, aside=engines.may_fork and not solver.is_linear and not solver.is_exact) as job:
        yield job.result


def _confirmed(oracle: Oracle, verifier: Verifier, engines: Engines) -> Iterator[Repair]:
    solver, closest = oracle.solver, oracle.minima[0]
    is_large = solver.system.expression_size > _LARGE_MODEL
    likely = causes.suspects(solver, _with_multipliers(oracle))[
        : _MOST_FOUND if is_large else _MOST_TRIED
    ]
    if not likely:
        return
    limits = solver.limits.with_data(each for one in likely for each in one.drafts(solver))
    wider = solver.with_limits(limits)
    wider.engines = engines
    by_name = {(each.name, each.sign): each for each in list(limits)[len(solver.limits) :]}
    found = 0
    for suspect in likely:
        if not (drafts := suspect.drafts(solver)):
            repair = _more_time(wider, closest)
        elif (datum := by_name.get((drafts[0].name, suspect.sign))) is not None:
            repair = _moved(wider, datum, oracle, verifier)
        else:
            continue
        if repair is not None:
            yield repair
            if (found := found + 1) == _MOST_FOUND:
                return


def _with_multipliers(oracle: Oracle) -> Trial:
    """An integer search has none, but its continuous relaxation may."""
    if oracle.solver.system.is_discrete and oracle.solver.is_linear:
        answer = oracle.check(oracle.limits, {}, without_choices=True)
        return getattr(answer, "evidence", None) or oracle.minima[0]
    return oracle.minima[0]


def _moved(solver: Solver, datum: Limit, oracle: Oracle, verifier: Verifier) -> Repair | None:
    question = shift_question(solver, [datum], oracle.suspects)
    closest = oracle.minima[0]
    trial = optimise(solver, question, closest.point, shown=True, tries=1, patience=oracle.patience)
    amount = float(trial.plan.excess[datum.number])
    if not trial.solved or trial.plan.broken(solver.all) or not amount > 0:
        return None
    values = datum.sign * solver.limits.bounds[datum.rows]
    if np.all(values <= 0) and 0 < -values.min() < amount * (1 - 1e-6):
        return None  # all of it would change its sign
    is_start = np.all(solver.limits.relations.points[datum.rows] <= 0)
    check = Check(None, "it changes an equation")
    if not datum.equations.size or (is_start and not solver.system.axis.stepped):
        check = verifier.check(trial)
    strays = check.verified is False and (check.deviation or 0.0) > NOTABLE_DEVIATION
    if strays and (check.deviation or 0.0) > 2 * (verifier.check(closest).deviation or 0.0):
        return None  # it works by grace of the mesh
    change = Describer(solver).change(datum, amount, [trial.point])
    return _record(solver, change, trial, check)


def _more_time(solver: Solver, closest: Trial) -> Repair | None:
    system = solver.system
    trial = optimise(
        solver,
        Question(more_time=True),
        closest.point,
        tries=2,
        patience=solver.patience_after(closest),
    )
    if not trial.solved or not trial.total > 0:
        return None
    start, end = system.times[[0, -1]].tolist()
    change = Change(
        name=system.axis.sets[0],
        side="upper",
        value=end,
        source="data",
        doc=doc_and_unit(system.time_sets[0])[0] or "the end of the horizon",
        unit=time_unit(system),
        amount=trial.total * (end - start),
    )
    repair = _record(solver, change, trial, Check(None, "it changes the horizon"))
    times = (start + (system.times - start) * (1 + trial.total)).tolist()
    return replace(repair, trajectories=replace(repair.trajectories, times=times))


def _record(solver: Solver, change: Change, trial: Trial, check: Check) -> Repair:
    return Repair(
        (change,),
        objective=None,
        verified=check.verified,
        reason=check.explanation,
        trajectories=Trajectories.at(solver.structure, trial.point),
        residual=trial.plan.residual(solver.all, {}),
    )
