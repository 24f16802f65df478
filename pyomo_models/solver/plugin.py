"""The embedded IPOPT as a Pyomo solver."""

import shlex
from collections.abc import Mapping
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults

from pyomo_models.errors import ModelError, unknown_name
from pyomo_models.solver.compiled import CompiledProblem
from pyomo_models.solver.results import SOLVER_NAME

# Arguments about the executable's files, of which there are none.
_IGNORED = ("keepfiles", "symbolic_solver_labels", "report_timing", "suffixes")


@SolverFactory.register(SOLVER_NAME, doc="IPOPT from the CasADi wheel; needs no executable")
class EmbeddedIpopt:
    """Solves a Pyomo model with IPOPT in this process. `options` are IPOPT's own."""

    name = SOLVER_NAME

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> "EmbeddedIpopt":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return (3, 14)

    def warm_start_capable(self) -> bool:
        return False

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        self.options.update(_parse(options))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        **others: Any,
    ) -> SolverResults:
        for name in others.keys() - _IGNORED:
            known = ("tee", "options", "options_string", "timelimit", "load_solutions", *_IGNORED)
            raise unknown_name("argument of solve()", name, known)
        return CompiledProblem(model).solve(
            options={**self.options, **(options or {}), **_parse(options_string)},
            time_limit=timelimit,
            tee=tee,
            load_solutions=load_solutions,
        )


def _parse(options: Mapping[str, Any] | str) -> dict[str, Any]:
    if not isinstance(options, str):
        return dict(options)
    pairs = [word.partition("=") for word in shlex.split(options)]
    if not all(equals for _, equals, _ in pairs):
        raise ModelError(f"Cannot read the options {options!r}. Write them as 'name=value ...'.")
    return {name: setting for name, _, setting in pairs}
