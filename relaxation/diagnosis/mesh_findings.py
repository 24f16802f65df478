"""What simulation, and freeing the inputs, say about the mesh and the control grid."""

from collections.abc import Sequence

import numpy as np

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.support.errors import listing
from relaxation.diagnosis.conflicts import ConflictSearch, Core
from relaxation.diagnosis.probing import NEGLIGIBLE, Prober
from relaxation.diagnosis.verification import Breach, Check

_MORE_ELEMENTS = "Use more elements."
_AS_A_STATE = (
    "Accumulate the integral in a state. dae.Integral uses the trapezoid rule, whose error an "
    "input can exploit, under collocation on any mesh."
)
_LEFT_OVER = 0.05  # of a violation, below which the rest is put down to the mesh
NOTABLE_DEVIATION = 0.05
_MOST_GRID_CHECKS = 5


def describe_breach(breach: Breach) -> str:
    time = "" if breach.time is None else f" at t = {breach.time:.4g}"
    return f"{breach.limit.name} passes its {breach.limit.side} limit by {breach.amount:.3g}{time}"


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
                (breach.limit.name for breach in check.breaches),
                f"When {subject} is simulated, "
                + "; ".join(map(describe_breach, check.breaches[:3]))
                + ".",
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


def is_mesh_error(prober: Prober, core: Core, checks: Sequence[Check]) -> bool:
    """Whether some plan, once simulated, keeps every limit of the conflict."""
    numbers = [limit.number for limit in core.limits]
    sizes = prober.scales.limits[numbers]
    violation = (core.probe.excess[numbers] / sizes).max()
    room = sizes * max(_LEFT_OVER * violation, NEGLIGIBLE / 2)
    return any(
        check.excess.size
        and np.all(check.excess[numbers] <= np.minimum(room, check.tolerance[numbers]))
        for check in checks
    )


def mesh_error(prober: Prober, core: Core, fatal: bool) -> Finding:
    worst = max(core.limits, key=lambda limit: core.probe.excess[limit.number] / prober.size(limit))
    return finding(
        "coarse_mesh",
        [worst.name],
        f"On this mesh {worst.name} passes its {worst.side} limit by "
        f"{core.probe.excess[worst.number]:.3g}, but an accurate simulation keeps it. "
        "That is discretisation or quadrature error, and no limit is to blame.",
        _MORE_ELEMENTS,
        fatal=fatal,
    )


def control_grid_findings(search: ConflictSearch) -> list[Finding]:
    prober = search.prober
    system, holds = prober.system, np.flatnonzero(prober.structure.is_hold)
    inputs = [
        system.places[j].family
        for j in np.flatnonzero(system.equations.rows.take(holds).used_columns())
    ]
    for core in (
        [core for core in search.cores if core.given_excess is None][:_MOST_GRID_CHECKS]
        if holds.size
        else ()
    ):
        # Other limits stay in force where they can, lest a wild plan take the credit.
        others = {limit for other in search.cores if other is not core for limit in other.limits}
        kept = [limit for limit in prober.all if limit in core.limits or limit not in others]
        probe = search.least_violation(kept, without_equations=holds)
        if probe.balanced and not prober.broken(probe, kept, search.excused):
            message = (
                f"The conflict of {listing(limit.name for limit in core.limits)} disappears when "
                f"{listing(inputs)} may change more often."
            )
            return [
                finding(
                    "coarse_control_grid",
                    inputs,
                    message,
                    "Use more control intervals, if the plant allows it.",
                )
            ]
    return []
