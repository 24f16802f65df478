"""The builders that `dynrelax sweep` sends to its workers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from case_studies.model_files import ModelFile
from case_studies.registry import find_scenario, load_case
from case_studies.settings import changed
from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class ScenarioBuilder:
    case: str
    scenario: str
    fixed: Mapping[str, Any]

    def __call__(self, **settings: Any) -> Any:
        scenario = find_scenario(load_case(self.case), self.scenario)
        if scenario.build is None:
            raise ModelError(
                f"The scenario '{self.scenario}' has no model to sweep. Choose another."
            )
        return scenario.build(changed(scenario.settings, {**self.fixed, **settings}))


@dataclass(frozen=True)
class FileBuilder:
    file: ModelFile
    fixed: Mapping[str, Any]

    def __call__(self, **settings: Any) -> Any:
        return self.file.build(**{**self.fixed, **settings})
