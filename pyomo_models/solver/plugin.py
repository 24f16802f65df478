"""The embedded IPOPT as a Pyomo solver."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults

from pyomo_models.solver.compiled import CompiledProblem
from pyomo_models.solver.results import SOLVER_NAME
from pyomo_models.support.errors import ModelError, unknown_name

# Arguments about the executable's files, of which there are none.
_IGNORED = (
    *("keepfiles", "symbolic_solver_labels", "report_timing", "io_options", "solnfile"),
    *("linear_presolve", "scale_model", "row_order", "column_order", "show_section_timing"),
    *("file_determinism", "skip_trivial_constraints", "export_nonlinear_variables"),
    *("export_defined_variables", "output_fixed_variable_bounds", "solver_io", "working_dir"),
)


@SolverFactory.register(SOLVER_NAME, doc="IPOPT from the CasADi wheel; needs no executable")
class EmbeddedIpopt:
    """Solves a Pyomo model with IPOPT in this process. `options` are IPOPT's own."""

    name = SOLVER_NAME

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**dict((options or {}).items()))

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

    def executable(self) -> None:
        """There is none."""

    def has_linear_solver(self, name: str) -> bool:
        return name.lower() == "mumps"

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
        logfile: Any = None,
        suffixes: Sequence[str] = (),
        **others: Any,
    ) -> SolverResults:
        for name in others.keys() - _IGNORED:
            known = ("tee", "options", "options_string", "timelimit", "load_solutions", "logfile")
            raise unknown_name("argument of solve()", name, (*known, "suffixes", *_IGNORED))
        settings = {**self.options, **(options or {}), **_parse(options_string)}
        if logfile is not None:
            settings = {"file_print_level": 5, **settings, "output_file": str(logfile)}
        by_user = settings.get("nlp_scaling_method") == "user-scaling"
        if by_user:
            settings["nlp_scaling_method"] = "none"
        return CompiledProblem(model, use_scaling_factors=by_user or self._always_scales()).solve(
            options=settings,
            time_limit=timelimit,
            tee=tee,
            load_solutions=load_solutions,
            suffixes=suffixes,
        )

    def _always_scales(self) -> bool:
        return False


class EmbeddedIpoptV2(EmbeddedIpopt):
    """Takes the arguments of Pyomo's `ipopt_v2`, which applies scaling factors by default."""

    def __init__(self, options: Mapping[str, Any] | None = None, **settings: Any) -> None:
        super().__init__({**(options or {}), **(settings.get("solver_options") or {})})
        writer_config = Bunch(**{"scale_model": True, **(settings.get("writer_config") or {})})
        self.config = Bunch(solver_options=self.options, writer_config=writer_config)

    def solve(self, model: Any, **arguments: Any) -> SolverResults:
        usual = self.config.writer_config
        self.config.writer_config = Bunch(
            **{**usual, **(arguments.pop("writer_config", None) or {})}
        )
        arguments["options"] = {
            **(arguments.get("options") or {}),
            **(arguments.pop("solver_options", None) or {}),
        }
        arguments.pop("raise_exception_on_nonoptimal_result", None)
        try:
            return super().solve(model, **arguments)
        finally:
            self.config.writer_config = usual

    def _always_scales(self) -> bool:
        return bool(self.config.writer_config.scale_model)


def use_embedded_ipopt() -> None:
    """Let the embedded solver answer to "ipopt" and "ipopt_v2", and so to IDAES's `get_solver`."""
    for name, stand_in in (("ipopt", EmbeddedIpopt), ("ipopt_v2", EmbeddedIpoptV2)):
        current = SolverFactory.get_class(name) if name in SolverFactory else None
        if type(current).__name__ == "SolverWrapper":  # IDAES's, which adds its default options
            current.solver = stand_in  # type: ignore[union-attr]
        else:
            SolverFactory.register(name, doc=SolverFactory.doc(SOLVER_NAME))(stand_in)


def _parse(options: Mapping[str, Any] | str) -> dict[str, Any]:
    if not isinstance(options, str):
        return dict(options)
    pairs = [word.partition("=") for word in shlex.split(options)]
    if not all(equals for _, equals, _ in pairs):
        raise ModelError(f"Cannot read the options {options!r}. Write them as 'name=value ...'.")
    return {name: setting for name, _, setting in pairs}
