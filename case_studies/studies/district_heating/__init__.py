"""A district-heating substation under PI and under NMPC (Chaudhry et al.)."""

from case_studies import CaseStudy, Scenario
from case_studies.studies.district_heating import conflicts, economics, loops
from case_studies.studies.district_heating.models import Settings, TwoSensors
from pyomo_models.processes import SubstationParameters

_AT_THE_NMPC_POINT = {
    "return_temperature": 42.0,
    "supply_temperature": 70.0,
    "primary_flow": 5.0,
    "secondary_flow": 8.0,
}
_ADDED = "This scenario is not in the source."

CASE_STUDY = CaseStudy(
    title="District-heating substation",
    source="A. M. Chaudhry, N. Pascual Lezaun, F. A. C. C. Fontes and S. Bram, "
    '"Model Predictive Control of a Substation of a District Heating System for Enhanced '
    'Environmental and Economic Performance". It gives the NMPC weights and the limits, but '
    "no exchanger parameters, horizon, PI tuning or prices, so this is a calibrated "
    "reconstruction and no validation.",
    scenarios=(
        Scenario(
            "open_loop",
            "The exchanger alone, with flows of 5 and 8 kg/s and an inlet at 40 °C.",
            Settings(),
            loops.open_loop,
            published={"return_temperature": 42.0, "supply_temperature": 70.0, "duty_MW": 1.0},
            note="UA is calibrated to this point, for ten cells. The source's secondary inlet of "
            "42 °C would need an infinite area; 40 °C balances the heat.",
        ),
        Scenario(
            "published_cost",
            "NMPC with the source's cost on every cell, from a cold exchanger.",
            Settings(duration=400.0),
            loops.published_cost,
            published={**_AT_THE_NMPC_POINT, "duty_MW": 1.0},
            note="The weights are the source's, and UA is calibrated to this point. Its "
            "terminal set cannot be reached and is dropped, and its terminal "
            "cost is taken on the error rather than on the state.",
        ),
        Scenario(
            "pi",
            "PI holds the building's supply with the primary flow alone.",
            Settings(),
            loops.pi,
            published={
                "return_temperature": 52.0,
                "secondary_inlet": 51.0,
                "primary_flow": 5.0,
                "secondary_flow": 26.0,
            },
            note="The published flows would carry 794 kW on one side and 2,065 kW on the other. "
            "The published temperatures at 1 MW imply 6.3 and 12.6 kg/s. The secondary flow is "
            "set to that, so the 51 °C are calibrated; the return is a prediction.",
        ),
        Scenario(
            "nmpc",
            "NMPC takes over from PI, and moves both flows to cool the return.",
            Settings(),
            loops.nmpc,
            published={**_AT_THE_NMPC_POINT, "secondary_inlet": 42.0, "return_reduction": 10.0},
            note="The cost tracks the two outlets only, since the source's cost misses the supply "
            "once the building is in the loop. The 10 K come from the lower secondary flow, not "
            "from prediction. An inlet as warm as the return is impossible.",
        ),
        Scenario(
            "load_step",
            "The demand rises to 1.2 MW, under PI and under NMPC.",
            Settings(later_Qd=1200.0),
            loops.compared,
            note=_ADDED,
        ),
        Scenario(
            "supply_step",
            "The network's supply falls to 85 °C, under PI and under NMPC.",
            Settings(later_Tp_in=85.0, duration=800.0),
            loops.compared,
            note=_ADDED,
        ),
        Scenario(
            "two_sensors",
            "NMPC from the two noisy outlet temperatures alone, while the demand rises unseen.",
            TwoSensors(),
            loops.two_sensors,
            note=f"{_ADDED} The figures are means over the last fifth of the run.",
        ),
        Scenario(
            "economics",
            "A flue-gas condenser's size, cost, efficiency and payback at the cooler return.",
            economics.Economics(),
            economics.run,
            published={
                "area_m2": 125.0,
                "capex_eur": 248_000.0,
                "efficiency_percent": 103.0,
                "recovered_percent": 13.0,
                "avoided_co2_t": 5.0,
                "cost_saving_percent": 11.0,
                "saving_per_period_eur": 4000.0,
                "payback_years": 5.0,
                "npv_eur": 76_000.0,
            },
            note="The area, the investment, the gas price and the boiler's own 90 % are "
            "calibrated, and payback and NPV rest on twelve such months a year, ten years and "
            "8 %. The published 5 t come from an inverted ratio of molar masses. The saving is "
            "against no condenser: most of it is there under PI too.",
        ),
        Scenario(
            "mild_weather",
            "At 0.7 MW even the least primary flow returns too warm.",
            Settings(parameters=SubstationParameters(Qd=700.0)),
            conflicts.diagnosed(conflicts.steady),
            conflicts.steady,
            note=_ADDED,
        ),
        Scenario(
            "cold_return",
            "The return should stay below 40 °C at 1 MW.",
            Settings(Tr_max=40.0),
            conflicts.diagnosed(conflicts.steady),
            conflicts.steady,
            note=_ADDED,
        ),
        Scenario(
            "hard_takeover",
            "The NMPC's first problem, with the return limit hard at the sample instants.",
            Settings(),
            conflicts.diagnosed(conflicts.takeover),
            conflicts.takeover,
            note=_ADDED,
        ),
    ),
)
