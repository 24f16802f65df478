import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.control.controller import ControllerType, PIDController

import pyomo_models
from case_studies.studies import idaes_flowsheet
from case_studies.studies.idaes_flowsheet import Settings, build
from pyomo_models.processes import batch_reactor
from relaxation import diagnose
from tests import models
from tests.models import codes_of, conflicts_of, repairs_of

OUT = "fs.tank[{}].control_volume.properties_out[*]"
ESTER = (OUT.format(2) + ".conc_mol_comp[EthylAcetate]", "upper")


def run(name):
    scenario = next(each for each in idaes_flowsheet.CASE_STUDY.scenarios if each.name == name)
    return scenario.run(scenario.settings)


def test_feasible():
    outcome = run("feasible")
    assert (outcome.diagnosis.verdict, outcome.diagnosis.verification.verified) == (
        "feasible",
        True,
    )
    assert outcome.metrics["final_ester"] == pytest.approx(0.75, abs=1e-5)


def test_infeasible_with_a_hard_limit_named_as_the_user_wrote_it():
    model, _ = build(Settings(duty_max=20e3, nfe=10))
    result = diagnose(model, hard=["fs.tank[1].heat_duty", "fs.tank[1].outlet.temperature[*]"])
    heaters = [(f"fs.tank[{k}].heat_duty[*]", "upper") for k in (1, 2)]
    assert conflicts_of(result) == [{ESTER, *heaters}]
    assert set(repairs_of(result)) == {ESTER, heaters[1]}
    assert {each.changes[0].unit for each in result.repairs} == {"W", "mol/m**3"}
    assert result.time_unit == "s"
    result.repairs[0].apply(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_embedded").solve(model))


def test_over_specified_includes_the_toolbox_without_discretisation_rows():
    diagnosis = run("over_specified").diagnosis
    assert (diagnosis.verdict, codes_of(diagnosis)) == (
        "faulty_model",
        {"over_specified", "idaes_toolbox"},
    )
    assert all("fs.tank[1].drain[*]" in each.components for each in diagnosis.findings)
    assert "disc_eq" not in str(diagnosis)


def test_wrong_units_are_named_in_a_faulty_flowsheet():
    model, _ = build(Settings(fixed_volume=True, nfe=2))
    tank = model.fs.tank[2]
    tank.rule_of_thumb = pyo.Constraint(
        model.fs.time, rule=lambda b, t: b.heat_duty[t] == b.volume[t]
    )
    assert diagnose(model).findings[-1].components == ("fs.tank[2].rule_of_thumb[*]",)


def test_a_property_packages_own_bound_is_marked():
    model, _ = build(Settings(tanks=1, nfe=5, ester_max=100, T_max=400))
    tank = model.fs.tank[1]
    tank.heat_duty.setlb(-2e5), tank.heat_duty.setub(-1e5)
    model.heat.deactivate()
    result = diagnose(model)
    marked = {limit.name: limit.validity for limit in result.conflicts[0].limits}
    assert marked == {
        OUT.format(1) + ".temperature": True,
        "fs.tank[1].heat_duty[*]": False,
    }
    assert "range of validity" in " ".join(str(result).split())


def test_a_pid_controller_that_asks_for_more_than_the_heater_has():
    settings = Settings(tanks=1, ester_max=100, duty_max=30e3)
    model = idaes_flowsheet.flowsheet(settings)
    fs, tank = model.fs, model.fs.tank[1]
    fs.pid = PIDController(
        process_var=tank.outlet.temperature,
        manipulated_var=tank.heat_duty,
        controller_type=ControllerType.PI,
        calculate_initial_integral=False,
    )
    pyomo_models.discretize(model, 10)
    idaes_flowsheet.specify(fs, settings)
    for variable, number in ((fs.pid.gain_p, 4e3), (fs.pid.setpoint, 313.15), (fs.pid.mv_ref, 0)):
        variable.fix(number)
    fs.pid.gain_i.fix(10)
    fs.pid.mv_integral_component[0].fix(0)
    result = diagnose(model)
    assert result.conflicts[0].kind == "initial"
    # At the start the error is 10 K, so it asks for 40 kW.
    assert repairs_of(result) == pytest.approx({("fs.tank[1].heat_duty[*]", "upper"): 1e4})


def test_one_of_our_process_blocks_inside_a_flowsheet():
    model = pyo.ConcreteModel()
    model.fs = FlowsheetBlock(dynamic=True, time_set=[0, 25], time_units=pyo.units.hr)
    model.fs.reactor = reactor = batch_reactor(model.fs.time)
    pyomo_models.discretize(model, 10, inputs=[reactor.ramp])
    reactor.CC.setub(0.1), reactor.T.setlb(650), reactor.ramp.setlb(-15)
    result = diagnose(model)
    assert len(conflicts_of(result)) == 1
    alone = repairs_of(diagnose(models.reactor(10, 0.1)))
    assert repairs_of(result) == pytest.approx(
        {(f"fs.{name}", side): alone[name, side] for name, side in alone}, 1e-4
    )
