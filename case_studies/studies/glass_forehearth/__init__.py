"""Adaptive predictive control of a glass forehearth (Drapała and Byrski)."""

from case_studies import CaseStudy, Scenario
from case_studies.studies.glass_forehearth import infeasible, loops

_NOT_COMPARABLE = (
    "The published errors come from simulations whose zone lengths, PID gains and input histories "
    "the paper does not give as numbers, so they cannot be repeated. This is a substitute."
)

CASE_STUDY = CaseStudy(
    title="Glass forehearth",
    source='M. Drapała and W. Byrski, "Online continuous-time adaptive predictive control of the '
    'technological glass conditioning process".',
    scenarios=(
        Scenario(
            "heating",
            "The pull and the temperature rise. Adaptive MPC against PI and a fixed model.",
            loops.Changeover(),
            loops.run_changeover,
            published={"mse_zone3": 1.7857, "mse_zone4": 3.8804},
            note=_NOT_COMPARABLE,
        ),
        Scenario(
            "cooling",
            "The pull and the temperature fall. Adaptive MPC against PI and a fixed model.",
            loops.Changeover(6500.0, speed_before=3.981, speed_after=3.524, rise3=-2.0, rise4=-4.0),
            loops.run_changeover,
            published={"mse_zone3": 1.5448, "mse_zone4": 3.2414},
            note=_NOT_COMPARABLE,
        ),
        Scenario(
            "replacement",
            "A change of pull moves the operating point, so the models must be replaced.",
            loops.Adaptive(
                7500.0,
                speed_before=3.981,
                speed_after=3.128,
                zeros=1,
                plausible_gains=True,
                informative_inputs=2,
                error_threshold=100.0,
                replace_window=8,
            ),
            loops.run_replacement,
        ),
        Scenario(
            "whole_scheme",
            "From a first model to new ones after a change of pull, refined and with dead time.",
            loops.Adaptive(
                9500.0,
                speed_before=3.981,
                speed_after=3.128,
                refine=True,
                plausible_gains=True,
                error_threshold=50.0,
                replace_window=8,
            ),
            loops.run_whole_scheme,
            note="Mean squared errors are in °C², from 2000 s on or, if late, in the last 1800 s. "
            "'fixed' has the paper's first models, 'frozen' keeps its own first ones, and "
            "'unrefined' adapts with the paper's estimator.",
        ),
        Scenario(
            "optimiser",
            "Zone 4 must rise by 7 °C. Shifting zone 3's set point takes its burner off the limit.",
            loops.Optimised(),
            loops.run_optimiser,
        ),
        Scenario(
            "damper",
            "Zone 3 must fall by 8 °C, more than turning down its burner gives.",
            loops.Changeover(
                6500.0,
                speed_before=3.5,
                speed_after=3.5,
                zeros=1,
                plausible_gains=True,
                rise3=-8.0,
                rise4=-8.0,
                initial_damper=40.0,
            ),
            loops.run_damper,
        ),
        Scenario(
            "too_hot",
            "No steady state delivers glass at 1175 °C.",
            infeasible.TooHot(),
            infeasible.run_too_hot,
            infeasible.build_too_hot,
        ),
        Scenario(
            "too_fast",
            "Zone 4 cannot rise by 4 °C within 120 s.",
            infeasible.TooFast(),
            infeasible.run_too_fast,
            infeasible.build_too_fast,
        ),
    ),
)
