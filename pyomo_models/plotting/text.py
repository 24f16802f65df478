"""Numbers and relations as reports print them."""

_DIGITS = 4


def number(value: float | None, digits: int = _DIGITS) -> str:
    if value is None:
        return ""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:.15g}" if 1e-4 <= abs(rounded) < 1e10 else f"{rounded:.{digits}g}"


def quantity(value: float | None, unit: str, digits: int = _DIGITS) -> str:
    return f"{number(value, digits)} {unit}".strip()


def typeset(text: str) -> str:
    return text.replace(" <= ", "\u00a0≤\u00a0").replace(" >= ", "\u00a0≥\u00a0")
