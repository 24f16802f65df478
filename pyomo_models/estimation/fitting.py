"""`fit`: estimates a Pyomo DAE model's parameters from measurements."""

from typing import Any

from pyomo_models.estimation.checking import Check, check_all
from pyomo_models.estimation.describing import describe
from pyomo_models.estimation.joint import Attempt, Joint
from pyomo_models.estimation.request import Options, Request, make_request
from pyomo_models.estimation.results import Fit
from pyomo_models.estimation.sampling import MOST_ELEMENTS, REFINEMENTS, lay_out
from pyomo_models.estimation.trials import Trial
from pyomo_models.solver.problem import Status
from pyomo_models.support.errors import ModelError


def fit(
    model: Any,
    data: Any,
    *,
    parameters: Any = None,
    outputs: Any = None,
    inputs: Any = None,
    initial: Any = None,
    bounds: Any = None,
    sigma: Any = None,
    weights: Any = None,
    rate_limits: Any = None,
    band: Any = None,
    separate: Any = None,
    interpolation: str = "hold",
    nfe: int | None = None,
    time: Any = None,
    tee: bool = False,
) -> Fit:
    """Fit by least squares on a collocation mesh, and check by simulation. The model is unchanged.

    Args:
        data: A measurement file or a table indexed by time; a list or dict for several experiments.
        parameters: Variables without time or mutable Params, or a dict of them with their guesses.
            By default, the variables without time that are free.
        outputs: The column that measures each variable or expression. By default, columns go to
            the variables of the same name.
        inputs: For each input a column, a number, a function of time, or a list by experiment.
        initial: For each state a number, 'measured', 'estimate', or a list by experiment. A state
            that is not named starts as in the model, and is estimated if that leaves it free.
        bounds: For each parameter a pair, in place of its own bounds.
        sigma: The known standard deviation of each output's noise, as a number or a column.
        weights: Or else the weight of each output's squared error; the noise is then estimated.
        rate_limits: For each state a limit on its rate's magnitude, or a pair (lower, upper).
            Each is a number, a column, a function of time or None.
        band: For each output, the most by which the model may miss any sample.
        separate: Parameters that take a value of their own in each experiment.
        interpolation: 'hold' keeps an input's sample until the next; 'linear' joins them.
        nfe: Elements for each experiment. By default the mesh is refined until simulation agrees.
        time: The continuous set that is time, where there are several.
        tee: Show the solver's own output.
    """
    options = Options(
        parameters, outputs, inputs, initial, bounds, sigma, weights, rate_limits, band, separate,
        interpolation, nfe, time,
    )  # fmt: skip
    return solve(make_request(model, data, options), tee)


def solve(request: Request, tee: bool = False) -> Fit:
    trials = [Trial(request, each, lay_out(request, [each])) for each in request.experiments]
    known, last = None, None
    for remaining in range(REFINEMENTS, -1, -1):
        joint = Joint(trials)
        _require_samples(joint)
        attempt = joint.solve(known, tee)
        if not attempt.is_solved:
            if last is None or attempt.solution.status is Status.INFEASIBLE:
                return _without_solution(request, joint, attempt)
            break
        checks = check_all(joint, attempt)
        last, known = (joint, attempt, checks), attempt.solution.point[joint.columns].tolist()
        if not remaining or not request.may_refine:
            break
        finer = [_refined(request, *pair) for pair in zip(trials, checks, strict=True)]
        if finer == trials:
            break
        trials = finer
    assert last is not None
    return describe(request, *last)


def _refined(request: Request, trial: Trial, checked: Check) -> Trial:
    layout = trial.layout.refined(checked.rough)
    if len(trial.layout.ends) < len(layout.ends) <= MOST_ELEMENTS:
        return Trial(request, trial.experiment, layout)
    return trial


def _require_samples(joint: Joint) -> None:
    outputs = (each for trial in joint.trials for each in trial.experiment.outputs.values())
    samples, unknowns = sum(len(each.times) for each in outputs), len(joint.columns)
    if samples < unknowns:
        raise ModelError(
            f"There are fewer samples ({samples}) than parameters and initial values to estimate "
            f"({unknowns}). Measure more, or fix some."
        )


def _without_solution(request: Request, joint: Joint, attempt: Attempt) -> Fit:
    notes = tuple(dict.fromkeys(request.notes))
    is_limited = len(joint.limits) > 0
    if attempt.solution.status is Status.INFEASIBLE and is_limited:
        reason = (
            "no parameters were found that meet every limit; diagnose(fit_problem(...)) says why"
        )
        return Fit(status="infeasible", estimates=(), reason=reason, notes=notes)
    reason = (
        f"the solver stopped from every start ({attempt.solution.message.lower()}); give closer "
        "guesses or bounds, and check that the model can be simulated with them"
    )
    return Fit(status="failed", estimates=(), reason=reason, notes=notes)
