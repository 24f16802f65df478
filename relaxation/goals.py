"""The objectives of a relaxed model: the published goal programme, or one level after another."""

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Objective, Var, quicksum, value

from pyomo_models.support.errors import ModelError
from relaxation.slacks import Slack

MEASURES = ("sum", "squares", "worst_square")
_NO_SLACK, _LITTLE_SLACK = 1e-8, 1e-6
_MARGIN = 1e-8  # without one, the capped problem has no interior


def prepare(block: Any) -> None:
    block.dgamma = Var(AnyIndex, dense=False, doc="the worst squared slack at a time")
    block.worst = Constraint(AnyIndex)


def add_goal_programme(
    block: Any,
    slacks: Sequence[Slack],
    horizon: float,
    objective: Any,
    utopia: float | None,
    w0: float,
) -> None:
    """Almeida and Secchi's form. Their gamma(t) only sums up dgamma, so its end value suffices."""
    block.gamma = Var(bounds=(0, None), initialize=0.0, doc="gamma at the final time")
    block.total = Constraint(expr=_worst_square(block, 0, slacks, horizon) <= block.gamma)
    if objective is not None:
        block.utopia = Constraint(
            expr=int(objective.sense) * (objective.expr - utopia) <= w0 * block.gamma
        )
    block.objective = Objective(expr=block.gamma)


def settle_levels(
    block: Any, slacks: Sequence[Slack], horizon: float, measure: str, solve: Callable[[], Any]
) -> None:
    """Minimise each priority level's violation, the highest first, and cap it at that."""
    block.cap = Constraint(AnyIndex, doc="a level's violation stays at its least")
    block.objective = Objective(expr=0.0)
    for level, priority in enumerate(sorted({slack.priority for slack in slacks}, reverse=True)):
        own = [slack for slack in slacks if slack.priority == priority]
        # Every slack gets a weight near one, or the barrier would keep it visibly above zero.
        unit = min(slack.duration for slack in own)
        total = quicksum(slack.duration * slack.variable for slack in own)
        # Squares cannot tell zero from small, so the plain sum decides whether any must give.
        _minimise(block, total / unit, solve)
        if _holds_without(own, solve):
            continue
        if measure == "squares":
            total = quicksum(slack.duration * slack.variable**2 for slack in own)
        elif measure == "worst_square":
            total = _worst_square(block, level, own, horizon)
        if measure != "sum":
            _minimise(block, total / (value(total) * unit / horizon), solve)
        block.cap[level] = total / value(total) <= 1 + _MARGIN


def _holds_without(slacks: Sequence[Slack], solve: Callable[[], Any]) -> bool:
    """Fix the slacks at zero if they are not needed. Where that is in doubt, a solve decides."""
    values = [slack.variable.value for slack in slacks]
    if max(values) >= _LITTLE_SLACK:
        return False
    for slack in slacks:
        slack.variable.fix(0.0)
    if max(values) < _NO_SLACK or not solve():
        return True
    for slack, before in zip(slacks, values, strict=True):
        slack.variable.unfix()
        slack.variable.value = before
    return False


def _minimise(block: Any, expression: Any, solve: Callable[[], Any]) -> None:
    block.objective.expr = expression
    failure = solve()
    if failure:
        raise ModelError(
            f"The least violation could not be found: the solver stopped with '{failure}'. Hard "
            "limits or largest slacks may leave no room; relaxation.diagnose(model) will tell."
        )


def _worst_square(block: Any, level: int, slacks: Sequence[Slack], horizon: float) -> Any:
    """The integral of dgamma, which bounds every squared slack at its time."""
    durations = {slack.piece: slack.duration for slack in slacks if slack.piece >= 0}
    uncovered = horizon - sum(durations.values())
    if uncovered > 1e-9 * horizon:
        durations[-1] = uncovered
    for piece in durations:
        block.dgamma[level, piece].bounds = 0, None
        block.dgamma[level, piece].value = 0.0
    for number, slack in enumerate(slacks):
        for piece in durations if slack.piece < 0 else (slack.piece,):
            worst = block.dgamma[level, piece]
            block.worst[level, number, piece] = slack.variable**2 <= worst
            worst.value = max(worst.value, slack.variable.value**2)
    return quicksum(duration * block.dgamma[level, piece] for piece, duration in durations.items())
