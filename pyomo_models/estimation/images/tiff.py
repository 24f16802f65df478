"""Reads one channel of a TIFF stack."""

import logging
import math
import warnings
from typing import IO, Any

import numpy as np

from pyomo_models.estimation.images.stacks import decoding, require_alike, require_stack
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

# tifffile's axes: Channels, Samples of a pixel, Time, depth Z, and Q or I where none is stated.
_CHANNELS = "CS"


class _Complaints(logging.Handler):
    """tifffile only logs a broken chain of pages, and returns those before the break."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise ModelError("it is cut short or damaged: pages are missing. Export it again.")


def read_tiff(stream: IO[bytes], channel: int | None) -> Floats:
    import tifffile

    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    try:
        with decoding(), tifffile.TiffFile(stream) as file:
            len(file.pages)  # follows their chain to its end
            series = _series_of(file)
            stacks = [_by_channel(each, len(series) == 1, channel) for each in series]
            values = stacks[0] if len(stacks) == 1 else np.concatenate(stacks)
            is_colour = file.pages.first.photometric in (
                tifffile.PHOTOMETRIC.RGB,
                tifffile.PHOTOMETRIC.YCBCR,
            )
    finally:
        logger.removeHandler(complaints)
    return _one_channel(values, channel, is_colour)


def _series_of(file: Any) -> list[Any]:
    """Without thumbnails. A camera that adds one page at a time makes a series of each."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    if file.is_ome and len(series) > 1:
        raise ModelError(f"it holds {len(series)} separate sequences. Export one of them.")
    first = series[0].keyframe
    for each in series:
        page = each.keyframe
        require_alike(f"page {page.index + 1}", page.shape, f"page {first.index + 1}", first.shape)
        if page.photometric.name == "PALETTE" and not file.is_imagej:  # whose palette only tints
            raise ModelError("it holds colour pictures. Export the temperatures themselves.")
        if file.is_ome and any(page is None or page.parent is not file for page in each.pages):
            raise ModelError("some of its frames are in other files. Export them as one stack.")
    planes = sum(each.size for each in series) // (first.imagelength * first.imagewidth)
    require_stack((planes, first.imagelength, first.imagewidth), first.dtype)
    if len(series) > 1 and not file.is_shaped:  # grouped by how they are stored, so out of order
        return sorted((page.aspage() for each in series for page in each), key=lambda p: p.index)
    return series


def _by_channel(series: Any, is_alone: bool, channel: int | None) -> Floats:
    """As (frames, channels, rows, columns)."""
    axes = "".join(a for a, n in zip(series.axes, series.shape, strict=True) if n > 1 or a in "YX")
    shape = [n for a, n in zip(series.axes, series.shape, strict=True) if n > 1 or a in "YX"]
    if series.axes == "YXQ":  # frames that are one pixel wide
        axes, shape = "TYX", list(series.shape)
    elif axes == "QQYX":  # an array that was saved without names for its axes
        axes = "TYXC" if shape[3] < shape[1] else "TCYX"
    elif axes == "CYX" and is_alone and channel is None:
        warnings.warn(
            f"The TIFF file labels its {shape[0]} pages as channels. They are read as frames.",
            stacklevel=4,
        )
        axes = "TYX"
    along = [at for at, axis in enumerate(axes) if axis not in _CHANNELS + "YX"]
    if len(along) > 1:
        sizes = " x ".join(map(str, shape))
        raise ModelError(
            f"it has more axes than time, channels, rows and columns ({axes}: {sizes}). Export "
            "one plane over time."
        )
    across = [at for at, axis in enumerate(axes) if axis in _CHANNELS]
    order = [*along, *across, axes.index("Y"), axes.index("X")]
    values = series.asarray().reshape(shape).transpose(order)
    return values.reshape(math.prod(shape[at] for at in along), -1, *values.shape[-2:])


def _one_channel(values: Floats, channel: int | None, is_colour: bool) -> Floats:
    count = values.shape[1]
    if channel is None:
        same = (
            np.array_equal(values[:, 0], values[:, at], equal_nan=True) for at in range(1, count)
        )
        if not all(same):
            raise ModelError(
                "it holds colour pictures. Export the temperatures themselves, or set the option "
                "'channel' if one colour holds them."
                if is_colour
                else f"it holds {count} channels. Choose one with the option 'channel', from 1."
            )
    elif not isinstance(channel, int | np.integer) or not 1 <= channel <= count:
        raise ModelError(f"the option 'channel' must be from 1 to {count}, not {channel!r}.")
    return np.ascontiguousarray(values[:, (channel or 1) - 1])
