"""What an IDAES flowsheet says of its own variables: the names engineers type, and valid ranges."""

from typing import Any

from pyomo.core import Block, Var
from pyomo.network import Port

from pyomo_models.dynamics.audit.pointwise import bound_was_edited
from pyomo_models.dynamics.axes.mesh import continuous_positions
from pyomo_models.support.idaes_blocks import is_package, is_state_block, is_unit


def is_in_package(member: Any) -> bool:
    """Whether a property package, a control volume or a unit model declared it."""
    return is_package(member.parent_block())


def is_packaged_bound(variable: Any, sign: int) -> bool:
    side = "upper" if sign > 0 else "lower"
    return is_in_package(variable) and not bound_was_edited(variable, side)


def is_in_state_block(variable: Any) -> bool:
    return is_state_block(variable.parent_block())


def is_a_constant(member: Any) -> bool:
    """Whether it belongs to a package of properties, reactions or costs, and not to a unit."""
    block = member.parent_block()
    is_in_a_package = False
    while block is not None:
        if is_unit(block) or is_state_block(block):
            return False
        is_in_a_package |= is_package(block)
        block = block.parent_block()
    return is_in_a_package


class Aliases:
    """The `Reference`s that unit models offer, such as `heat_duty`, and their ports' members."""

    def __init__(self, model: Any) -> None:
        self._known: dict[int, tuple[str, Any, Any, bool]] = {}
        for unit in model.component_data_objects(Block):
            if not is_unit(unit):
                continue
            for each in unit.component_objects(Var, descend_into=False):
                if each.is_reference() and not each.local_name.startswith("_"):
                    self._add(each.name, each, is_port=False)
            for port in unit.component_data_objects(Port, descend_into=False):
                for name, each in port.vars.items():
                    if each is not None and each.is_indexed():
                        self._add(f"{port.name}.{name}", each, is_port=True)

    def _add(self, name: str, component: Any, is_port: bool) -> None:
        for index, member in component.items():
            self._known.setdefault(id(member), (name, component, index, is_port))

    def name(self, member: Any, is_family: bool, ports_too: bool) -> str:
        """Empty if it has no other name. A family has * for time and space."""
        name, component, index, is_port = self._known.get(id(member), ("", None, None, False))
        if not name or (is_port and not ports_too):
            return ""
        parts = [str(each) for each in (index if isinstance(index, tuple) else (index,))]
        for position, _ in continuous_positions(component) if is_family else ():
            parts[position] = "*"
        return name if index is None else f"{name}[{','.join(parts)}]"
