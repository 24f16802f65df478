"""Finds the installed case studies."""

import re
from dataclasses import is_dataclass
from importlib.metadata import EntryPoint, entry_points

from case_studies.study import CaseStudy, Scenario
from pyomo_models.support.errors import ModelError, unknown_name

GROUP = "dynrelax.case_studies"
SAFE_NAME = re.compile(r"\w[\w.-]*")  # scenarios, tables and figures become file names


def registered() -> dict[str, EntryPoint]:
    """By name. A plug-in cannot take the place of a built-in study."""
    found: dict[str, EntryPoint] = {}
    for entry in sorted(
        entry_points(group=GROUP), key=lambda each: not each.value.startswith("case_studies.")
    ):
        found.setdefault(entry.name, entry)
    return dict(sorted(found.items()))


def load_case(name: str) -> CaseStudy:
    entries = registered()
    if name not in entries:
        raise unknown_name("case study", name, entries)
    try:
        loaded = entries[name].load()
        study = loaded if isinstance(loaded, CaseStudy) else loaded.CASE_STUDY
        _check(study)
    except (Exception, SystemExit) as error:  # a plug-in is other people's code
        raise ModelError(
            f"The case study '{name}' ({entries[name].value}) is broken: "
            f"{type(error).__name__}: {error}. Repair or uninstall its package."
        ) from error
    return study


def find_scenario(study: CaseStudy, name: str) -> Scenario:
    for scenario in study.scenarios:
        if scenario.name == name:
            return scenario
    raise unknown_name("scenario", name, (scenario.name for scenario in study.scenarios))


def _check(study: object) -> None:
    if not isinstance(study, CaseStudy) or not study.scenarios:
        raise TypeError("CASE_STUDY must be a CaseStudy with at least one Scenario")
    for scenario in study.scenarios:
        if not SAFE_NAME.fullmatch(scenario.name):
            raise ValueError(f"the scenario name {scenario.name!r} is not a plain word")
        if not is_dataclass(scenario.settings) or isinstance(scenario.settings, type):
            raise TypeError(f"the settings of '{scenario.name}' must be a dataclass instance")
