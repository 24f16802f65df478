"""Reads a saved diagnosis."""

from typing import TypeVar

from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath
from pyomo_models.support.saved import read_json, validated
from relaxation.results.content import FORMAT_VERSION, Content
from relaxation.results.records import Repair

_Diagnosis = TypeVar("_Diagnosis", bound=Content)
_REMEDY = "Save it again with --json or Diagnosis.save."


def load_diagnosis(kind: type[_Diagnosis], path: StrPath) -> _Diagnosis:
    """From a diagnosis file, or from the `summary.json` of a case study's run."""
    content = read_json(path, "diagnosis", _REMEDY)
    if isinstance(content, dict) and "scenario" in content:
        content = content.get("diagnosis")
    result = validated(kind, content, path, "diagnosis", FORMAT_VERSION, _REMEDY)
    if not _is_coherent(result):
        raise ModelError(f"'{path}' is damaged: its parts do not fit together. {_REMEDY}")
    return result


def _is_coherent(result: Content) -> bool:
    plans: list[Content | Repair] = [result, *result.repairs, *result.data_repairs]
    traces = [trace for plan in plans for trace in plan.traces]
    return (
        all(
            len(values) == len(plan.trajectories.times)
            for plan in plans
            for values in plan.trajectories.series.values()
        )
        and all(len(each.values) == len(each.limit) == (len(each.times) or 1) for each in traces)
        and all(len(each.simulated) in (0, len(each.values)) for each in traces)
        and all(
            [len(line) for line in each.excess] == [len(each.times)] * len(each.places)
            for each in traces
        )
        and all(
            repair.changes and all(change.amount > 0 for change in repair.changes)
            for repair in (*result.repairs, *result.data_repairs)
        )
        and all(
            len(plan.trajectories.labels) in (0, len(plan.trajectories.times)) for plan in plans
        )
        and all(conflict.limits for conflict in result.conflicts)
        and all(
            len(each.first_amounts) == len(each.second_amounts) == len(each.objectives)
            for each in result.frontiers
        )
    )
