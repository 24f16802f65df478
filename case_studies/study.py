"""What a case study consists of. Nothing heavy is imported here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from relaxation import Diagnosis


@dataclass(frozen=True)
class Outcome:
    """What a scenario found. Each table is written as NAME.csv, and each figure as NAME.png."""

    metrics: Mapping[str, float]
    tables: "Mapping[str, pd.DataFrame]" = field(default_factory=dict)
    figures: "Mapping[str, Figure]" = field(default_factory=dict)
    diagnosis: "Diagnosis | None" = None


@dataclass(frozen=True)
class Scenario:
    """`run` and `build` take `settings`, a dataclass whose fields `--set` can change.

    `build` is for sweeps. It returns a model, or a model and a dict of options for `diagnose`.
    `published` holds the source's figures by metric, and `note` explains any difference.
    `lacks` says what the settings leave missing, such as a data file; such a scenario is skipped.
    """

    name: str
    description: str
    settings: Any
    run: Callable[[Any], Outcome]
    build: Callable[[Any], Any] | None = None
    published: Mapping[str, float] = field(default_factory=dict)
    note: str = ""
    lacks: Callable[[Any], str] | None = None


@dataclass(frozen=True)
class CaseStudy:
    title: str
    scenarios: Sequence[Scenario]
    source: str = ""
