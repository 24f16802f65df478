"""What simulation, and freeing the inputs, say about the mesh and the control grid."""

from collections.abc import Sequence

import numpy as np

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.support.errors import listing
from relaxation.diagnosis.checks import NOTABLE_DEVIATION, Check
from relaxation.diagnosis.conflicts import Clash, Evidence
from relaxation.oracles.answers import Feasible
from relaxation.oracles.solving import NEGLIGIBLE, Solver

_MORE_ELEMENTS = "Use more elements."
_AS_A_STATE = (
    "Accumulate the integral in a state. dae.Integral uses the trapezoid rule, whose error an "
    "input can exploit, under collocation on any mesh."
)
_LEFT_OVER = 0.05  # of a violation, below which the rest is put down to the mesh
_MOST_GRID_CHECKS = 5


def breach_remedy(check: Check) -> str:
    if check.fails_by_quadrature:
        return "accumulate the integral in a state, and diagnose again"
    return "diagnose again on a finer mesh"


def simulation_findings(check: Check, subject: str) -> list[Finding]:
    """`subject` names the plan, as in 'the solution'."""
    found = []
    if check.breaches:
        found.append(
            finding(
                "violated_between_points",
                (breach.limit.shown for breach in check.breaches),
                f"When {subject} is simulated, " + "; ".join(map(str, check.breaches[:3])) + ".",
                _AS_A_STATE if check.fails_by_quadrature else _MORE_ELEMENTS,
                (breach.time for breach in check.breaches if breach.time is not None),
            )
        )
    if (
        check.verified is not None
        and (check.deviation or 0.0) > NOTABLE_DEVIATION
        and check.rough_elements.any()
    ):
        message = (
            f"The mesh is too coarse for {subject}: simulated states differ from it by up to "
            f"{check.deviation:.0%} of their range, so its figures are rough."
        )
        found.append(finding("coarse_mesh", [], message, _MORE_ELEMENTS))
    return found


def is_mesh_error(solver: Solver, clash: Clash, checks: Sequence[Check]) -> bool:
    """Whether some plan, once simulated, keeps every limit of the conflict."""
    numbers = [limit.number for limit in clash.limits]
    sizes = solver.scales.limits[numbers]
    violation = (clash.trial.plan.excess[numbers] / sizes).max()

    def keeps_them(check: Check) -> bool:
        # A plan that breaks a limit faintly, and still does in simulation, shows nothing.
        own = (check.planned[numbers] / sizes).max()
        room = sizes * max(_LEFT_OVER * min(violation, own), NEGLIGIBLE / 2)
        return bool(np.all(check.excess[numbers] <= np.minimum(room, check.tolerance[numbers])))

    return any(keeps_them(check) for check in checks if check.planned.size)


def mesh_error(solver: Solver, clash: Clash, fatal: bool) -> Finding:
    worst = max(
        clash.limits, key=lambda limit: clash.trial.plan.excess[limit.number] / solver.size(limit)
    )
    return finding(
        "coarse_mesh",
        [worst.shown],
        f"On this mesh {worst.shown} passes its {worst.side} limit by "
        f"{clash.trial.plan.excess[worst.number]:.3g}, but an accurate simulation keeps it. "
        "That is discretisation or quadrature error, and no limit is to blame.",
        _MORE_ELEMENTS,
        fatal=fatal,
    )


def control_grid_findings(evidence: Evidence, clashes: Sequence[Clash]) -> list[Finding]:
    system, structure, oracle = evidence.solver.system, evidence.solver.structure, evidence.oracle
    rows = system.equations.rows
    is_input = structure.is_input[system.series]
    holds = np.flatnonzero(structure.is_hold & (rows.count(is_input) > 0))
    inputs = [system.places[j].family for j in np.flatnonzero(rows.take(holds).used_columns())]
    later = [each for each in clashes if each.given_excess is None and holds.size]
    for clash in later[:_MOST_GRID_CHECKS]:
        # Other limits stay in force where they can, lest a wild plan take the credit.
        others = {limit for other in clashes if other is not clash for limit in other.limits}
        kept = [limit for limit in oracle.limits if limit in clash.limits or limit not in others]
        if isinstance(oracle.check(kept, evidence.excused, without_equations=holds), Feasible):
            message = (
                f"The conflict of {listing(limit.shown for limit in clash.limits)} disappears when "
                f"{listing(inputs)} may change more often."
            )
            remedy = "Use more control intervals, if the plant allows it."
            return [finding("coarse_control_grid", inputs, message, remedy)]
    return []
