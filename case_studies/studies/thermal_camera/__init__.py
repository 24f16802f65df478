"""Cell models of a heated key, filmed by a thermal camera (Drąg and Styczeń)."""

from case_studies import CaseStudy, Scenario
from case_studies.studies.thermal_camera import fits, published

_SYNTHETIC = (
    "The data are synthetic: the source shows its measurements only as pictures. They come from "
    "its coefficients, divided by 1000 so that the frames can resolve them."
)

CASE_STUDY = CaseStudy(
    title="Thermal camera",
    source='P. Drąg and K. Styczeń, "A general optimization-based approach for thermal processes '
    'modeling".',
    scenarios=(
        Scenario(
            "published",
            "The published coefficients of both spots, checked against the published rate limit.",
            published.Published(),
            published.check,
            note="The source gives no start; 25 °C is assumed, with time in seconds.",
        ),
        Scenario(
            "spots",
            "Synthetic: fit both spots to five frames, with the rate within 10 °C/s.",
            fits.Synthetic(),
            fits.spots,
            note=_SYNTHETIC,
        ),
        Scenario(
            "rate_limited",
            "Synthetic: the same fits with the rate within 0.3 °C/s, which binds at the start.",
            fits.Synthetic(rate_limit=0.3),
            fits.spots,
            note=_SYNTHETIC,
        ),
        Scenario(
            "image",
            "Synthetic: fit 24 x 32 noisy cells, and group them into few models.",
            fits.Image(),
            fits.image,
            note=_SYNTHETIC,
        ),
        Scenario(
            "infeasible_band",
            "Synthetic: no fit keeps every sample within 0.5 °C and the rate within 0.3 °C/s.",
            fits.Banded(),
            fits.banded,
            fits.banded_problem,
            note=_SYNTHETIC,
        ),
        Scenario(
            "infeasible_published",
            "From 25 °C, the published model of spot 2 breaks the published limit of 10 °C/s.",
            published.Published(),
            published.conflict,
            published.build,
        ),
        Scenario(
            "measured",
            "Fit the two sensors of a heater board, from the file given by --set data=PATH.",
            fits.Measured(),
            fits.measured,
            note="These are contact sensors, not a camera. Steady states are for the mean of Q1.",
            lacks=fits.lacks_data,
        ),
    ),
)
