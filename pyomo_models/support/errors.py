"""The error that all three packages raise for input that the user can correct."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_MOST_NAMES_LISTED = 12
_NEAREST = 3  # are offered where there are more than that


class ModelError(ValueError):
    """A model, file or option cannot be used. The message names the cause and the remedy."""


def unknown_name(what: str, name: str, known: Iterable[str]) -> ModelError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = list(dict.fromkeys(known))
    # 'hh' is nearer to the 'h' of 'tank.h[*]' than to any whole name.
    stems = {
        re.sub(r"\[.*?\]", "", candidate).rpartition(".")[2]: candidate
        for candidate in reversed(names)
    }
    by_folded = {
        spelling.casefold(): candidate
        for spelling, candidate in [*stems.items(), *zip(names, names, strict=True)]
    }
    if len(names) > _MOST_NAMES_LISTED:
        close = get_close_matches(name.casefold(), by_folded, n=3 * _NEAREST, cutoff=0.0)
        few = list(dict.fromkeys(f"'{by_folded[each]}'" for each in close))[:_NEAREST]
        return ModelError(f"Unknown {what} '{name}'. Did you mean {' or '.join(few)}?")
    nearest = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.4)
    hint = f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
    choices = f" Choose from: {listing(names, _MOST_NAMES_LISTED)}." if names else " There is none."
    return ModelError(f"Unknown {what} '{name}'.{hint}{choices}")


def listing(names: Iterable[str], most: int = 6) -> str:
    """Distinct names for a message, cut short when there are many."""
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + rest
