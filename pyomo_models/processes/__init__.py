"""Process blocks: equations and initial states, without objectives or limits.

Each function takes a time set and frozen parameters, and returns a block to attach to a
`ConcreteModel` or to a dynamic IDAES flowsheet.
"""

from pyomo_models.processes._batch_reactor import BatchReactorParameters, batch_reactor
from pyomo_models.processes._coupled_tanks import (
    CoupledTanksParameters,
    coupled_tanks,
    coupled_tanks_process,
)
from pyomo_models.processes._cstr import CstrParameters, cstr
from pyomo_models.processes._forehearth import ForehearthParameters, ForehearthZone, forehearth
from pyomo_models.processes._forehearth_plant import ForehearthPlant
from pyomo_models.processes._semi_batch_reactor import (
    SemiBatchReactorParameters,
    semi_batch_reactor,
)
from pyomo_models.processes._substation import SubstationParameters, plate_exchanger, substation
from pyomo_models.processes._thermal_cell import ThermalCellParameters, thermal_cell

__all__ = [
    "BatchReactorParameters",
    "CoupledTanksParameters",
    "CstrParameters",
    "ForehearthParameters",
    "ForehearthPlant",
    "ForehearthZone",
    "SemiBatchReactorParameters",
    "SubstationParameters",
    "ThermalCellParameters",
    "batch_reactor",
    "coupled_tanks",
    "coupled_tanks_process",
    "cstr",
    "forehearth",
    "plate_exchanger",
    "semi_batch_reactor",
    "substation",
    "thermal_cell",
]
