"""The start-up of two IDAES reactors in series, which saponify ethyl acetate."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

from case_studies import CaseStudy, Outcome, Scenario
from case_studies.studies import common
from pyomo_models import ModelError, discretize
from relaxation import diagnose

_FEED = {"H2O": 55388.0, "NaOH": 100.0, "EthylAcetate": 100.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}
_LEFT_IN_TANK = {"NaOH": 5.0, "EthylAcetate": 5.0, "SodiumAcetate": 50.0, "Ethanol": 50.0}
_MOST_TANKS = 50


@dataclass(frozen=True)
class Settings:
    nfe: int = 20
    tanks: int = 2
    horizon: float = 200.0  # s
    flow: float = 1e-3  # m³/s
    residence_time: float = 30.0  # s, in each tank
    feed_temperature: float = 303.15
    T_max: float = 320.0
    duty_max: float = 100e3  # W
    ester_max: float = 0.75  # mol/m³ in the product
    start_up: float = 100.0  # s, after which that limit holds
    fixed_volume: bool = False


def flowsheet(settings: Settings) -> Any:
    # IDAES takes seconds to import, and listing the case studies should not.
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import CSTR

    if not 1 <= settings.tanks <= _MOST_TANKS:
        raise ModelError(f"tanks must be from 1 to {_MOST_TANKS}, not {settings.tanks}.")
    if min(settings.horizon, settings.flow, settings.residence_time) <= 0:
        raise ModelError("horizon, flow and residence_time must be positive.")
    model = pyo.ConcreteModel("reactors in series")
    model.fs = fs = FlowsheetBlock(
        dynamic=True, time_set=[0, settings.horizon], time_units=pyo.units.s
    )
    fs.thermo = saponification_thermo.SaponificationParameterBlock()
    fs.reactions = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.thermo
    )
    fs.tank = CSTR(
        range(1, settings.tanks + 1),
        property_package=fs.thermo,
        reaction_package=fs.reactions,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
    )
    fs.pipe = Arc(
        range(1, settings.tanks), rule=lambda b, k: (b.tank[k].outlet, b.tank[k + 1].inlet)
    )
    residence_time = settings.residence_time * pyo.units.s
    for tank in fs.tank.values():
        tank.drain = pyo.Constraint(
            fs.time, rule=lambda b, t: b.outlet.flow_vol[t] == b.volume[t] / residence_time
        )
    return model


def build(settings: Settings) -> tuple[Any, dict[str, Any]]:
    model = flowsheet(settings)
    fs = model.fs
    duties = [tank.heat_duty for tank in fs.tank.values()]
    discretize(model, settings.nfe, inputs=duties)
    pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    specify(fs, settings)
    model.heat = pyo.Objective(
        expr=sum((each / settings.duty_max) ** 2 for duty in duties for each in duty.values())
        / len(fs.time)
    )
    return model, {}


def specify(fs: Any, settings: Settings) -> None:
    """The tanks start full of old product. Their heaters are the inputs."""
    first, last, volume = (
        fs.tank[1],
        fs.tank[settings.tanks],
        settings.flow * settings.residence_time,
    )
    first.inlet.flow_vol.fix(settings.flow)
    first.inlet.temperature.fix(settings.feed_temperature)
    first.inlet.pressure.fix(101325.0)
    for name, concentration in _FEED.items():
        first.inlet.conc_mol_comp[:, name].fix(concentration)
    for tank in fs.tank.values():
        for member in tank.volume.values():
            member.value = volume
        tank.volume[0].fix()
        tank.outlet.temperature[0].fix(settings.feed_temperature)
        for name in _LEFT_IN_TANK:
            tank.outlet.conc_mol_comp[0, name].fix(_LEFT_IN_TANK[name])
        # IDAES's default values are far from these flows, so start from the feed.
        for state in (
            *tank.control_volume.properties_in.values(),
            *tank.control_volume.properties_out.values(),
        ):
            _guess(state, settings)
        common.set_limits(tank.heat_duty, 0.0, settings.duty_max)
        tank.outlet.temperature.setub(settings.T_max)
    for time in (each for each in fs.time if each >= settings.start_up):
        last.outlet.conc_mol_comp[time, "EthylAcetate"].setub(settings.ester_max)
    if settings.fixed_volume:
        first.volume.fix(volume)
        first.outlet.flow_vol.fix(1.2 * settings.flow)


def _guess(state: Any, settings: Settings) -> None:
    guesses = [(state.flow_vol, settings.flow), (state.temperature, settings.feed_temperature)]
    guesses += [
        (state.conc_mol_comp[name], _LEFT_IN_TANK.get(name, each)) for name, each in _FEED.items()
    ]
    for variable, guess in guesses:
        if not variable.fixed:
            variable.value = guess


def run(settings: Settings) -> Outcome:
    model, options = build(settings)
    diagnosis = diagnose(model, **options)
    if diagnosis.plan.empty:
        return Outcome({}, diagnosis=diagnosis)
    plan = diagnosis.plan
    outlet = f"fs.tank[{settings.tanks}].control_volume.properties_out[*]"
    metrics = {
        "final_ester": plan[f"{outlet}.conc_mol_comp[EthylAcetate]"].iloc[-1],
        "max_T": plan.filter(regex=r"properties_out\[\*\]\.temperature$").max(axis=None),
        "max_duty": plan.filter(like=".heat[*]").max(axis=None),
    }
    return Outcome(metrics, {"trajectories": plan}, {"limits": diagnosis.plot()}, diagnosis)


CASE_STUDY = CaseStudy(
    title="IDAES flowsheet",
    source="The unit models and the saponification packages are IDAES's. The sizes and limits are "
    "assumed.",
    scenarios=(
        Scenario(
            "feasible", "Keep the product pure with the least heating.", Settings(), run, build
        ),
        Scenario(
            "infeasible",
            "The heaters are too small to reach that purity in time.",
            Settings(duty_max=20e3),
            run,
            build,
        ),
        Scenario(
            "over_specified",
            "The first tank's volume and outflow are fixed, although its drain ties them together.",
            Settings(fixed_volume=True),
            run,
            build,
        ),
    ),
)
