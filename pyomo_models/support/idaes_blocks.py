"""Tells the kinds of IDAES block apart, without importing IDAES."""

from typing import Any


def _derives_from(block: Any, base: str) -> bool:
    return any(each.__name__ == base for each in type(block).__mro__)


def is_package(block: Any) -> bool:
    """Whether it is a property package, a control volume or a unit model, and no flowsheet."""
    is_process = _derives_from(block, "ProcessBlockData")
    return is_process and not _derives_from(block, "FlowsheetBlockData")


def is_unit(block: Any) -> bool:
    return _derives_from(block, "UnitModelBlockData")


def is_state_block(block: Any) -> bool:
    return _derives_from(block, "StateBlockData")
