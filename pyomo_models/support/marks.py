"""What a derived model says about its components, in local Suffixes that anyone can read."""

from enum import Enum
from typing import Any

from pyomo.core import Suffix


class Mark(Enum):
    """Each value names a Suffix on the block that holds the marked component."""

    # On a Var: outside its domain the equations mean nothing, so no repair may go there.
    PHYSICAL_DOMAIN = "domain_is_physics"
    # On a Var or an Expression: it gives real time, in a model whose time set is scaled.
    CLOCK = "real_time_clock"
    # On a model: the case to which it narrows its problem, and so any verdict. A noun phrase.
    SCOPE = "holds_only_for"
    # On a model: the variables that make up its plan.
    PLAN = "plan_variables"

    def set(self, component: Any, content: Any = True) -> None:
        block = _holder(component)
        if block.component(self.value) is None:
            block.add_component(self.value, Suffix(direction=Suffix.LOCAL, datatype=None))
        block.component(self.value).set_value(component, content, expand=False)

    def of(self, component: Any) -> Any:
        """The content of the mark, or None."""
        suffix = _holder(component).component(self.value)
        return suffix.get(component) if isinstance(suffix, Suffix) else None


def _holder(component: Any) -> Any:
    return component if (parent := component.parent_block()) is None else parent
