"""Injects slacks into a Pyomo model, and takes them out again."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Reals, Var

from pyomo_models.support.arrays import Floats
from relaxation.limits import Limit, Limits, Source


@dataclass(frozen=True)
class Slack:
    """One slack variable, in units of its limit's sigma."""

    variable: Any
    piece: int  # its mesh point or element; -1 if it stands for the whole horizon
    duration: float
    priority: float


def inject_slacks(block: Any, limits: Limits, sigmas: Floats, mode: str) -> list[Slack]:
    """Replace each soft limit by rows on `block`, and keep there what `remove_slacks` needs."""
    block.slack = Var(AnyIndex, dense=False, doc="by how much a limit gives, over its sigma")
    block.relaxed = Constraint(AnyIndex)
    block.freed, block.switched_off, block.sigma = [], [], {}
    excesses = {limit: [_excess(limits, limit, row) for row in limit.rows] for limit in limits}
    replaced = _release(block, limits)
    slacks: dict[Any, Slack] = {}
    for limit in limits:
        label = _label(limits, limit)
        sigma = block.sigma[label] = float(limit.sigma or sigmas[limit.number])
        pieces, durations = limits.pieces(limit, mode)
        for member, (row, excess) in enumerate(zip(limit.rows, excesses[limit], strict=True)):
            if not limit.hard:
                key = (*label, int(pieces[member]))
                if key not in slacks:
                    block.slack[key].bounds = 0, limit.max_slack / sigma
                    block.slack[key].value = 0.0
                    slacks[key] = Slack(
                        block.slack[key], key[2], float(durations[member]), limit.priority
                    )
                block.relaxed[(*label, member)] = excess / sigma <= block.slack[key]
            elif limit.source is not Source.BOUND and id(limits.relations.owners[row]) in replaced:
                block.relaxed[(*label, member)] = excess / sigma <= 0
    return list(slacks.values())


def remove_slacks(block: Any) -> None:
    for constraint in block.switched_off:
        constraint.activate()
    for variable, domain, lower, upper, fixed_at in block.freed:
        variable.domain, variable.lower, variable.upper = domain, lower, upper
        if fixed_at is not None:
            variable.fix(fixed_at, skip_validation=True)


def _label(limits: Limits, limit: Limit) -> tuple[str, str]:
    """A target and a bound can share a name and a side."""
    twins = [each for each in limits if (each.name, each.sign) == (limit.name, limit.sign)]
    return limit.name if twins[0] is limit else f"{limit.name} {limit.source.value}", limit.side


def _excess(limits: Limits, limit: Limit, row: int) -> Any:
    owner = limits.relations.owners[row]
    if hasattr(owner, "body"):
        lower, body, upper = owner.to_bounded_expression()
    elif limit.source is Source.TARGET:
        lower, body, upper = owner.value, owner, owner.value
    else:
        lower, body, upper = owner.lower, owner, owner.upper
    return body - upper if limit.sign > 0 else lower - body


def _release(block: Any, limits: Limits) -> set[int]:
    """Take the soft limits off their owners. Returns those whose other side went too."""
    soft = defaultdict(list)
    for limit in limits:
        for row in () if limit.hard else limit.rows:
            soft[id(limits.relations.owners[row])].append((limit, limits.relations.owners[row]))
    replaced = set()
    for key, uses in soft.items():
        owner = uses[0][1]
        if hasattr(owner, "body"):
            owner.deactivate()
            block.switched_off.append(owner)
            replaced.add(key)
            continue
        is_target = any(limit.source is Source.TARGET for limit, _ in uses)
        block.freed.append(
            (owner, owner.domain, owner._lb, owner._ub, owner.value if is_target else None)
        )
        bounds = [owner.lower, owner.upper]
        for limit, _ in uses:
            if limit.source is Source.BOUND:
                wall = limits.walls[limit.sign > 0][limits.system.columns.by_id[key]]
                bounds[limit.sign > 0] = float(wall) if np.isfinite(wall) else None
        if owner.is_continuous():
            owner.domain = Reals
        owner.lower, owner.upper = bounds
        if is_target:
            owner.unfix()
            replaced.add(key)
    return replaced
