"""What IDAES's own structural checks say of a faulty flowsheet, by family rather than by row."""

import logging
from collections.abc import Iterator

from pyomo.common.log import LoggingIntercept
from pyomo.core import Block
from pyomo.core.base.units_container import UnitsError

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.dynamics.structure import Structure
from pyomo_models.support.errors import listing

_CODE = "idaes_toolbox"
_MOST_EQUATIONS = 10_000  # its partition takes minutes beyond this


def toolbox_findings(structure: Structure) -> list[Finding]:
    model = structure.system.model
    if not any(
        hasattr(each, "is_flowsheet") for each in (model, *model.component_data_objects(Block))
    ):
        return []
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL + 1):
        return [*_partition(structure), *_units(structure)]


def _partition(structure: Structure) -> Iterator[Finding]:
    from idaes.core.util import DiagnosticsToolbox

    system, equations = structure.system, structure.system.equations
    if len(equations) > _MOST_EQUATIONS:
        message = f"IDAES's DiagnosticsToolbox is not run on over {_MOST_EQUATIONS:,} equations."
        yield finding(_CODE, [], message, "Diagnose the flowsheet on a coarser mesh.")
        return
    loose, _, _, crowded = DiagnosticsToolbox(system.model).get_dulmage_mendelsohn_partition()
    written = {
        id(owner): name
        for owner, name, generated in zip(
            equations.owners, equations.names, structure.is_discretisation, strict=True
        )
        if not generated
    }
    if names := [written[id(row)] for block in crowded for row in block if id(row) in written]:
        yield finding(
            _CODE,
            names,
            f"IDAES's DiagnosticsToolbox finds an over-constrained set: {listing(names)}.",
            "Its display_overconstrained_set() lists every row.",
        )
    elif loose:
        undetermined = {system.locate(each).family for block in loose for each in block}
        free = (system.places[column].family for column in system.first_columns[structure.is_input])
        names = [name for name in free if name in undetermined] or sorted(undetermined)
        yield finding(
            _CODE,
            names,
            f"IDAES's DiagnosticsToolbox finds an under-constrained set, around {listing(names)}.",
            "That is right for inputs. Its display_underconstrained_set() lists every variable.",
        )


def _units(structure: Structure) -> Iterator[Finding]:
    """The toolbox's check, on one row of each family. pyomo.dae's rows always fail it."""
    from pyomo.util.check_units import assert_units_consistent

    equations = structure.system.equations
    skipped = structure.is_discretisation | structure.is_hold
    samples = {equations.names[row]: equations.owners[row] for row in (~skipped).nonzero()[0]}
    names = []
    for name, row in samples.items():
        try:
            assert_units_consistent(row)
        except UnitsError:
            names.append(name)
    if names:
        message = f"The units of {listing(names)} are inconsistent."
        yield finding(_CODE, names, message, "Give each number in the equation its units.")
