"""The axis along which a model runs, as reports speak of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Axis:
    """Time, or the length of a steady model. Where there are `labels`, numbers are positions."""

    kind: Literal["time", "space", "none"] = "time"
    sets: tuple[str, ...] = ()  # several for phases, in their order
    symbol: str = "t"
    stepped: bool = False
    labels: tuple[str, ...] = ()

    def label(self, coordinate: float, digits: int = 4) -> str:
        if self.labels:
            return self.labels[min(max(round(coordinate), 0), len(self.labels) - 1)]
        return f"{coordinate:.{10 if self.stepped else digits}g}"

    def when(self, coordinates: Iterable[float]) -> str:
        """A phrase such as ' from t = 0 to 5', or nothing for no coordinates."""
        given = list(coordinates)
        if not given:
            return ""
        start, end = self.label(min(given)), self.label(max(given))
        lead = "" if self.labels else f"{self.symbol} = "
        return f" at {lead}{start}" if start == end else f" from {lead}{start} to {end}"
