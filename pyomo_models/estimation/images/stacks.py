"""What every format's stack of frames must satisfy."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_models.support.errors import ModelError

MAX_VALUES = 100_000_000  # 325 frames of 640 x 480


def require_stack(shape: tuple[int, ...], kind: Any) -> None:
    if np.dtype(kind).kind not in "iuf":
        raise ModelError(f"the stack holds {kind} values, not real numbers. Save it as floats.")
    if len(shape) != 3 or min(shape) < 1:
        raise ModelError(
            f"the stack has the shape {shape}. It must be (frames, rows, columns), with one "
            "number for each pixel."
        )
    if math.prod(shape) > MAX_VALUES:
        raise ModelError(
            f"the stack holds {math.prod(shape):,} values, and the limit is {MAX_VALUES:,}. "
            "Crop it, or keep fewer frames."
        )


@contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # each format's library raises its own
        raise ModelError(f"it is cut short or damaged ({error}). Export it again.") from None


def require_alike(name: str, shape: Any, first_name: str, first_shape: Any) -> None:
    if shape != first_shape:
        own, usual = (" x ".join(map(str, each)) for each in (shape, first_shape))
        raise ModelError(
            f"the frames differ in size: {name} has {own} pixels, and {first_name} has {usual}."
        )
