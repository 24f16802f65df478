"""Writes an `Elastic` into a Pyomo model, and takes it out again."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Integers, Reals, Var

from pyomo_models.solver.discrete import enclosing_disjunct
from pyomo_models.solver.expressions import expressions
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats
from relaxation.elastic.definition import Elastic
from relaxation.limits.catalogue import Limits
from relaxation.limits.extraction import is_constraint
from relaxation.limits.limit import Limit, Source

_DOCS = {
    "dgamma": "the worst squared slack at a time",
    "gamma": "gamma at the final time",
    "peak": "a limit's largest slack",
}


class Components:
    """Replaces each limit that gives by rows on `block`, which keeps what `remove` needs.

    Slack variables are in units of `sigma`, and are fixed where their cap is zero.
    """

    def __init__(self, block: Any, elastic: Elastic, sigma: Callable[[Limit], float]) -> None:
        self._block, self._elastic, limits = block, elastic, elastic.limits
        block.slack = Var(AnyIndex, dense=False, doc="by how much a limit gives, over its sigma")
        block.relaxed = Constraint(AnyIndex)
        block.freed, block.switched_off, block.added, block.excesses = [], [], [], []
        labels = _labels(limits)
        block.sigma = {labels[each]: sigma(each) for each in limits}
        self._symbols = list(limits.system.symbols)
        self._unknowns: list[tuple[Any, float]] = []
        by_number, slacks = list(limits), []
        for owner, piece, cap in zip(
            elastic.owner, elastic.piece.tolist(), elastic.cap, strict=True
        ):
            unit = sigma(by_number[owner])
            slacks.append(slack := block.slack[(*labels[by_number[owner]], piece)])
            slack.bounds, slack.value = (0, float(cap) / unit), 0.0
            slack.fixed = not cap
            self._add_column(slack, unit)
        excesses = {each: [_excess(limits, each, row) for row in each.rows] for each in limits}
        replaced = _release(block, elastic)
        for limit in limits:
            for member, (row, excess) in enumerate(zip(limit.rows, excesses[limit], strict=True)):
                owner, own = limits.relations.owners[row], elastic.slack_of[row]
                if own >= 0 or (limit.source is not Source.BOUND and id(owner) in replaced):
                    relation = excess / sigma(limit) <= (slacks[own] if own >= 0 else 0)
                    self._add_row((*labels[limit], member), relation, owner)
                    block.excesses.append((*labels[limit], excess, enclosing_disjunct(owner)))
        self._add_envelopes()
        block.cap = Constraint(AnyIndex, doc="a level's violation stays at its least")
        for level, (total, (_, budget)) in enumerate(
            zip(elastic.totals, elastic.question.budgets, strict=True)
        ):
            block.cap[level] = self.expression(total) / budget <= 1

    def expression(self, row: Rows) -> Any:
        return expressions(row, self._symbols)[0]

    def start_at(self, point: Floats) -> None:
        system, full = self._elastic.limits.system, self._elastic.extended(point)
        for column in np.flatnonzero(self._elastic.limits.structure.open_columns):
            if not system.symbols[column].fixed:
                system.symbols[column].set_value(float(full[column]), skip_validation=True)
        for (variable, unit), number in zip(
            self._unknowns, full[system.width :].tolist(), strict=True
        ):
            variable.set_value(number / unit, skip_validation=True)

    def _add_column(self, variable: Any, unit: float) -> None:
        self._unknowns.append((variable, unit))
        self._symbols.append(variable if unit == 1 else unit * variable)

    def _add_row(self, key: tuple[Any, ...], relation: Any, owner: Any) -> None:
        """A limit inside a disjunct stays there, so that it needs no big-M of ours."""
        disjunct = enclosing_disjunct(owner) if is_constraint(owner) else None
        if disjunct is None:
            self._block.relaxed[key] = relation
            return
        row = Constraint(expr=relation)
        disjunct.add_component(unique_component_name(disjunct, "relaxed"), row)
        self._block.added.append(row)

    def _add_envelopes(self) -> None:
        block = self._block
        block.worst = Constraint(AnyIndex)
        for number, envelope in enumerate(self._elastic.envelopes):
            is_single = envelope.name == "gamma"
            if block.component(envelope.name) is None:
                shape, how = ((), {}) if is_single else ((AnyIndex,), {"dense": False})
                block.add_component(envelope.name, Var(*shape, doc=_DOCS[envelope.name], **how))
            for piece in range(len(np.unique(envelope.columns))):
                variable = block.component(envelope.name)[None if is_single else (number, piece)]
                variable.bounds, variable.value = (0, None), 0.0
                self._add_column(variable, 1.0)
            bodies = expressions(envelope.rows, self._symbols)
            for at, (body, column) in enumerate(zip(bodies, envelope.columns, strict=True)):
                block.worst[number, at] = (body - self._symbols[column]) / envelope.unit <= 0


def remove(block: Any) -> None:
    for constraint in block.switched_off:
        constraint.activate()
    for row in block.added:
        row.parent_block().del_component(row)
    for variable, domain, lower, upper, fixed_at in block.freed:
        variable.domain, variable.lower, variable.upper = domain, lower, upper
        if fixed_at is not None:
            variable.fix(fixed_at, skip_validation=True)


def _labels(limits: Limits) -> dict[Limit, tuple[str, str]]:
    """A target and a bound can share a name and a side."""
    labels: dict[tuple[str, str], Limit] = {}
    for limit in limits:
        is_taken = (limit.shown, limit.side) in labels
        labels[f"{limit.shown} {limit.source.value}" if is_taken else limit.shown, limit.side] = (
            limit
        )
    return {limit: label for label, limit in labels.items()}


def _excess(limits: Limits, limit: Limit, row: int) -> Any:
    owner = limits.relations.owners[row]
    if is_constraint(owner):
        lower, body, upper = owner.to_bounded_expression()
    elif limit.source is Source.TARGET:
        lower, body, upper = owner.value, owner, owner.value
    else:
        lower, body, upper = owner.lower, owner, owner.upper
    excess = body - upper if limit.sign > 0 else lower - body
    return excess / limits.system.applied_scaling.get(id(owner), 1)


def _release(block: Any, elastic: Elastic) -> set[int]:
    """Take the limits that give off their owners. Returns those whose other side went too."""
    limits, giving = elastic.limits, defaultdict(list)
    for limit in elastic.question.gives:
        for row in limit.rows:
            giving[id(limits.relations.owners[row])].append((limit, limits.relations.owners[row]))
    replaced = set()
    for key, uses in giving.items():
        owner = uses[0][1]
        if is_constraint(owner):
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
        if not owner.is_binary():
            owner.domain = Reals if owner.is_continuous() else Integers
        owner.lower, owner.upper = bounds
        if is_target:
            owner.unfix()
            replaced.add(key)
    return replaced
