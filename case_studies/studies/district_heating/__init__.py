"""A district-heating substation under PI and under NMPC (Chaudhry et al.)."""

from case_studies import CaseStudy, Scenario
from case_studies.studies.district_heating import conflicts, economics, loops
from case_studies.studies.district_heating.models import Settings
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
    'Environmental and Economic Performance". It gives no exchanger parameters, tuning or prices, '
    "so this is a calibrated reconstruction and no validation.",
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
            published=_AT_THE_NMPC_POINT,
            note="The source's terminal set cannot be reached and is dropped, and its terminal "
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
            "The published temperatures at 1 MW imply 6.3 and 12.6 kg/s.",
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
            "economics",
            "Efficiency, CO2 and payback of a flue-gas condenser at the cooler return.",
            economics.Economics(),
            economics.run,
            published={
                "efficiency_percent": 103.0,
                "avoided_co2_t": 5.0,
                "cost_saving_percent": 11.0,
                "saving_per_period_eur": 4000.0,
                "payback_years": 5.0,
                "npv_eur": 76_000.0,
            },
            note="The published 5 t come from an inverted ratio of molar masses. The gas price is "
            "set to give the published saving; twelve such months a year, ten years and 8 % are "
            "assumed. Of the 13 points of efficiency, the cooler return gives 4.7 and the "
            "condenser itself the rest.",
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
