"""Gives a nonlinear model that seems infeasible to SCIP, for as long as the user allows."""

import time
from dataclasses import dataclass, replace

from pyomo_models.solver.problem import Status
from pyomo_models.support.errors import listing
from relaxation.diagnosis.repairs import Shift, shift_of, shift_question
from relaxation.elastic.definition import Give, Question
from relaxation.oracles import proofs
from relaxation.oracles.answers import FeasibleAfterAllError, Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.oracle import Oracle
from relaxation.oracles.solving import Solver
from relaxation.oracles.tactics import POLISH, optimise

_CLEARLY_SMALLER = 0.99


@dataclass(frozen=True)
class Proof:
    """`sentence` says how the verdict was proved, or why it was not."""

    holds: bool
    sentence: str = ""


def without_search(oracle: Oracle) -> Proof:
    solver = oracle.solver
    if solver.is_linear or solver.is_exact:
        return Proof(True)
    if proofs.by_propagation(solver, oracle.minima[0]):
        return Proof(True, f"Propagating the bounds proves it{_where(solver)}.")
    return Proof(False)


def by_search(
    oracle: Oracle, known: Proof, shifts: list[Shift], seconds: float
) -> tuple[Proof, list[Shift]]:
    """The proof, and the repairs with their lower bounds. A plan overturns the verdict."""
    from pyomo_models.solver.scip import UnsupportedError

    solver, end = oracle.solver, time.monotonic() + seconds
    try:
        proof = known if known.holds else _prove(solver, oracle.minima[0], seconds)
        bounded = []
        for done, shift in enumerate(shifts):
            share = (end - time.monotonic()) / (len(shifts) - done)
            bounded.append(_bounded(solver, shift, share) if share > 0 else shift)
    except UnsupportedError as error:
        cause = f"No proof was tried, because SCIP does not know the function '{error.function}'."
        return (known if known.holds else Proof(False, cause)), shifts
    if not proof.holds and any(each.least for each in bounded):
        proof = Proof(True, f"SCIP's global search proves it{_where(solver)}.")
    return proof, bounded


def _prove(solver: Solver, closest: Trial, seconds: float) -> Proof:
    trial = proofs.search_globally(solver, closest, seconds)
    if trial.status is Status.INFEASIBLE:
        return Proof(True, f"SCIP's global search proves it{_where(solver)}.")
    if trial.status is Status.SOLVED:
        giving = [each for each in solver.all if not each.immovable]
        question = Question(dict.fromkeys(giving, Give()), minimise=solver.by_size(giving))
        polished = solver.with_limits(solver.limits).solve(question, trial.point, Tactic(POLISH))
        if polished.fits and not polished.plan.broken(solver.all):
            raise FeasibleAfterAllError(polished)
        return Proof(False, "SCIP finds the model too close to feasible for a proof.")
    sentence = f"SCIP found neither a plan nor a proof in {seconds:g} s."
    if loose := proofs.unbounded_names(solver):
        sentence += f" Bounds on both sides of {listing(loose, 4)} would help it."
    return Proof(False, sentence)


def _bounded(solver: Solver, shift: Shift, seconds: float) -> Shift:
    if len(shift.amounts) > 1 or shift.moves_data:
        return shift
    ((limit, amount),) = shift.amounts.items()
    least, trial = proofs.least_shift(solver, limit, amount, shift.trial, seconds)
    if trial.plan.obeys_physics and trial.plan.excess[limit.number] < _CLEARLY_SMALLER * amount:
        better = optimise(solver, shift_question(solver, [limit], set()), trial.point)
        if better.solved and better.plan.excess[limit.number] < amount:
            shift = shift_of(solver, frozenset([limit]), better)
    return replace(shift, least=least and min(least, shift.amounts[limit]))


def _where(solver: Solver) -> str:
    return " on this mesh" if solver.system.time_sets else ""
