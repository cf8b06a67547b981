"""Turn a picture or a probability map into one shape.

The shape is given as an *occupancy*: the share of each pixel or voxel that it fills. A *tone* is a grey level or a
colour. A silhouette has two, the background's and the shape's, and a *blend* is a pixel that is near neither. An image
is taken for a silhouette only if it passes two tests, and a volume is judged by a few of its slices:

1. It is *grainy*: many of its pixels differ from all their neighbours. In a label map hardly any do, however thin its
   parts are.
2. Its blends form an edge between the two tones. In a photograph or a scan they are everywhere.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..core.arrays import Mask
from ..io.objects.files import StoredArray
from .frames_and_bars import MIN_FRAME_SPAN, TOUCHING, find_inside_of_frame, find_specimen

Floats = NDArray[np.float32]
_Pixel = TypeVar("_Pixel", bound=np.generic)

_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)  # Of red, green and blue in a grey level (ITU-R BT.601)

# All these limits are judgements. Differences of tone are shares of the contrast between the two tones.
_SLICE_QUANTILES = (0.3, 0.5, 0.7)  # Where a volume is judged, among its slices that are not blank
_MIN_SLICE_SIDE = 8  # A volume that is thinner than this is sliced along its thin axis.
_MIN_CONTRAST = 32  # Whole numbers that span less are labels.
_MIN_GRAIN = 0.02  # The share of lone pixels, among those that are unlike some neighbour
_MIN_PHOTOGRAPH_GRAIN = 0.25  # The same, for a photograph that has been cut out
_MIN_LONE_TONES = 3  # The fewest different tones among the lone pixels
_PURE_SHARE = 0.1  # The share of a shape's pixels, the farthest from the background in tone, that give its own tone
_TONE_TOLERANCE = 0.2  # How far from a tone noise and ringing may take a pixel
_EDGE_PIXELS = 2  # How far from the boundary a sharp edge has blends, and
_EDGE_SHARE = 0.01  # how much farther, as a share of the shape's width
_MAX_STRAY_BLENDS = 0.02  # The blends elsewhere, as a share of the shape's area
_MIN_SLOPING_BLENDS = 0.95  # The share of a wider edge's blends that lie between a lower and a higher neighbour
_MIN_PLAIN_BORDER = 0.9  # The share of the pixels along the inside of a frame that have one tone


class _Tones(NamedTuple):
    """The two tones of a silhouette, each with a value for each channel."""

    background: Floats
    shape: Floats

    @property
    def contrast(self) -> float:
        """Return the distance between the two tones."""
        return float(np.linalg.norm(self.shape - self.background))

    def mixture(self, values: StoredArray) -> Floats:
        """Return where each pixel lies on the line from the background's tone, at 0, to the shape's, at 1."""
        direction = (self.shape - self.background) / np.float32(self.contrast**2)
        return np.nan_to_num((values.astype(np.float32) - self.background) @ direction, copy=False)


def soft_occupancy(values: StoredArray, *, has_alpha: bool, is_lossy: bool, threshold: float | None) -> Floats | None:
    """Return the occupancy `(*grid)` of the one shape in an image, or None if the image is no silhouette.

    The occupancy is one half at the shape's boundary, and is 0 or 1 away from it. None means that the image is a label
    map, or else a photograph or a scan that needs a threshold. NaN is always background.

    Parameters
    ----------
    values
        `(*grid, channels)`, in 2-D or 3-D. A palette's indices must have been replaced by their colours.
    has_alpha
        Whether the last channel is opacity. If the picture's border is transparent, the shape is what is opaque.
    is_lossy
        Whether the format changes values, as JPEG does, and so cannot hold labels.
    threshold
        A grey level, or with a transparent border an opacity. The shape is then all that reaches the threshold, from
        whichever side the background is on, and the result is never None.
    """
    if has_alpha:
        colours = values[..., :-1]
        alpha = values[..., -1:]
        if _border_tone(alpha)[0] < alpha.max() / 2:
            return _opaque_shape(colours, alpha, threshold)
        values = colours
    if values.shape[-1] > 1 and (values == values[..., :1]).all():
        values = values[..., :1]

    if threshold is not None:
        return _cut_at_threshold(_grey_levels(values), threshold)

    slices = _sample_slices(values)
    if _could_be_soft(slices) and (is_lossy or _is_grainy(slices)):
        return _two_tone_shape(values, slices)
    return _framed_mask(values)


def drop_frame_and_bars(occupancy: NDArray[_Pixel]) -> tuple[NDArray[_Pixel], int]:
    """Return a 2-D occupancy or mask without its frame, scale bars and lettering, and how many pieces those were."""
    shares: NDArray[Any] = occupancy
    mask = shares >= 0.5
    specimen, dropped_count = find_specimen(mask)
    if not dropped_count:
        return occupancy, 0

    soft_edge = ndimage.binary_dilation(specimen, TOUCHING) & ~mask
    return shares * (specimen | soft_edge), dropped_count


def _opaque_shape(colours: StoredArray, alpha: StoredArray, threshold: float | None) -> Floats | None:
    """Return the occupancy of what is opaque on a transparent ground, or None if its colours tell parts apart."""
    if threshold is not None:
        return _cut_at_threshold(_grey_levels(alpha), threshold)

    is_opaque = alpha[..., 0] > alpha.max() / 2
    is_solid = alpha[..., 0] == alpha.max()
    if (colours[is_solid] != colours[is_solid][0]).any():
        is_sheet = is_opaque[_bounding_box(is_opaque)].all()  # The shape is drawn on it, and is not the sheet itself.
        if is_sheet or not _is_grainy([colours * is_opaque[..., None]], _MIN_PHOTOGRAPH_GRAIN):
            return None

    if len(np.unique(alpha)) == 2:
        return is_opaque.astype(np.float32)
    return soft_occupancy(alpha, has_alpha=False, is_lossy=False, threshold=None)


def _grey_levels(values: StoredArray) -> Floats:
    """Return the brightness `(*grid)` of each pixel."""
    if values.shape[-1] == 3:
        return values @ _LUMA_WEIGHTS
    return values.mean(axis=-1, dtype=np.float32)


def _cut_at_threshold(grey: Floats, threshold: float) -> Floats:
    """Return the occupancy of all that reaches a threshold from the background's side."""
    height = grey - np.float32(threshold)
    sides = np.sign(height)[..., None]
    background_side = _background_tone(sides)[0]
    if background_side > 0 or (background_side == 0 and not (height > 0).any()):
        height = -height
    inside = height > 0 if background_side == 0 else height >= 0

    # Both sides get the same range. Otherwise a low threshold would put a mask's boundary half a pixel too far out.
    depth = -height.min(where=height < 0, initial=0)
    limit = min(depth, height.max(where=inside, initial=0))
    if limit == 0 or background_side == 0:
        return inside.astype(np.float32)
    return _sharpen(np.nan_to_num(height.clip(-limit, limit), copy=False, nan=-limit))


def _sharpen(height: Floats) -> Floats:
    """Return the occupancy of the region where `height` is not negative.

    A pixel beside the boundary gets one half plus its distance from the boundary, which is its height over the slope.
    """
    inside = height >= 0
    slope = np.zeros_like(height)
    for axis in range(height.ndim):
        before = np.nonzero(np.diff(inside, axis=axis))
        after = tuple(indices + (i == axis) for i, indices in enumerate(before))
        step = np.abs(height[after] - height[before])
        for side in (before, after):
            slope[side] = np.maximum(slope[side], step)

    occupancy = inside.astype(np.float32)
    at_boundary = slope > 0
    occupancy[at_boundary] = np.clip(0.5 + height[at_boundary] / slope[at_boundary], 0, 1)
    return occupancy


def _sample_slices(values: StoredArray) -> list[StoredArray]:
    """Return what an image is judged by: a picture itself, or a few slices of a volume, with 0 for NaN."""
    if values.ndim == 3:
        return [np.nan_to_num(values)]

    axis = np.argmax(np.abs(values.strides[:3]))  # Along this axis each slice is one stretch of memory.
    if min(values.shape[:3]) < _MIN_SLICE_SIDE:
        axis = np.argmin(values.shape[:3])
    slices = np.moveaxis(values, axis, 0)

    # A network's probabilities are never quite 0, so a slice is blank if it has little of the volume's contrast.
    peaks = np.nan_to_num(np.fmax.reduce(slices, axis=(1, 2, 3)).astype(float))
    troughs = np.nan_to_num(np.fmin.reduce(slices, axis=(1, 2, 3)).astype(float))
    spans = peaks - troughs
    occupied = np.flatnonzero(spans >= spans.max() / 2)
    chosen = np.unique(np.quantile(occupied, _SLICE_QUANTILES, method="nearest"))
    return [np.nan_to_num(slices[index]) for index in chosen]


def _could_be_soft(slices: Sequence[StoredArray]) -> bool:
    """Tell whether the range of some values allows for soft edges: unlike small labels, or a CT's Hounsfield units."""
    lowest = min(float(image.min()) for image in slices)
    highest = max(float(image.max()) for image in slices)
    if highest <= lowest or lowest < -_TONE_TOLERANCE * highest:
        return False
    return highest - lowest >= _MIN_CONTRAST or not _are_whole(slices)


def _are_whole(slices: Sequence[StoredArray]) -> bool:
    """Tell whether all the values are whole numbers, however they are stored."""
    return all(image.dtype.kind != "f" or (image == np.rint(image)).all() for image in slices)


def _is_grainy(slices: Sequence[StoredArray], min_grain: float = _MIN_GRAIN) -> bool:
    """Tell whether lone pixels, which differ from all eight neighbours, are common and have several tones."""
    lone_tones = []
    edge_count = 0
    for image in slices:
        row_count, column_count = image.shape[:2]
        centres = image[1:-1, 1:-1]
        unlike_counts = np.zeros(centres.shape[:2], np.uint8)
        for row, column in product(range(3), repeat=2):
            neighbours = image[row : row_count - 2 + row, column : column_count - 2 + column]
            unlike_counts += (neighbours != centres).any(axis=-1)
        lone_tones.append(centres[unlike_counts == 8])
        edge_count += int(np.count_nonzero(unlike_counts))

    tones = np.concatenate(lone_tones)
    tone_count = max(len(np.unique(channel)) for channel in tones.T)
    return len(tones) >= min_grain * edge_count and tone_count >= _MIN_LONE_TONES


def _framed_mask(values: StoredArray) -> Floats | None:
    """Return the occupancy of a picture of exactly two tones with a frame along its border, and None for any other.

    Read as a label map, such a picture would have the frame's tone for its background.
    """
    if values.ndim != 3:
        return None
    is_ink = (values == values[0, 0]).all(axis=-1)
    if not _border(is_ink).all() or find_inside_of_frame(is_ink) is None:
        return None

    other_tones = values[~is_ink]
    if (other_tones != other_tones[0]).any() or (_background_tone(values) == values[0, 0]).all():
        return None
    return is_ink.astype(np.float32)


def _two_tone_shape(values: StoredArray, slices: Sequence[StoredArray]) -> Floats | None:
    """Return the occupancy of the shape in a grainy image, or None if its `slices` show more than two tones."""
    background = _background_tone(values)
    pixels = np.concatenate([image.astype(np.float32) for image in slices])  # The slices, one below another
    if values.ndim == 3:
        pixels = _blank_frame_and_bars(pixels, background)

    tones = _find_tones(pixels, background)
    if tones.contrast == 0 or not _has_only_edge_blends(pixels, tones):
        return None
    return _sharpen(tones.mixture(values) - 0.5)


def _blank_frame_and_bars(pixels: Floats, background: Floats) -> Floats:
    """Return a picture with the background in place of its frame and scale bars, which may have a third tone."""
    is_ink = _is_unlike(pixels, background)
    specimen, _ = find_specimen(is_ink)
    return np.where((is_ink & ~specimen)[..., None], background, pixels)


def _find_tones(pixels: Floats, background: Floats) -> _Tones:
    """Return the two tones. They are 0 and 1 for probabilities, and else the shape's is that of its purest pixels."""
    if pixels.shape[-1] == 1 and pixels.max() <= 1 + _TONE_TOLERANCE:
        background = np.rint(background)
        return _Tones(background, 1 - background)

    distances = np.linalg.norm(pixels - background, axis=-1)
    pure_distance = np.quantile(distances[distances >= distances.max() / 2], 1 - _PURE_SHARE)
    return _Tones(background, np.median(pixels[distances >= pure_distance], axis=0))


def _has_only_edge_blends(pixels: Floats, tones: _Tones) -> bool:
    """Tell whether the pixels that are near neither tone form a soft edge, and no region or wall of their own."""
    mixture = tones.mixture(pixels)
    inside = mixture >= 0.5
    nearest_tones = np.where(inside[..., None], tones.shape, tones.background)
    errors = np.linalg.norm(pixels - nearest_tones, axis=-1) / tones.contrast
    is_blend = errors > _TONE_TOLERANCE
    if not (inside & ~is_blend).any():
        return False

    # A sharp edge has under one blend for each pixel of its length, and a blurred one has faint flanks too. A wall of
    # a third tone has neither excuse. The flanks of a Gaussian blur hold about as many pixels as its middle.
    boundary_length = np.count_nonzero(inside & ~ndimage.binary_erosion(inside, TOUCHING, border_value=1))
    flank_count = np.count_nonzero((errors > _TONE_TOLERANCE / 4) & ~is_blend)
    if is_blend.sum() > boundary_length + 2 * flank_count:
        return False

    window = 1 + 2 * round(_EDGE_PIXELS + _EDGE_SHARE * np.sqrt(inside.sum()))
    near_boundary = ndimage.maximum_filter(inside, window) & ~ndimage.minimum_filter(inside, window)
    if (is_blend & ~near_boundary).sum() <= _MAX_STRAY_BLENDS * inside.sum():
        return True
    return bool(_is_on_slope(mixture)[is_blend].mean() >= _MIN_SLOPING_BLENDS)


def _is_on_slope(mixture: Floats) -> Mask:
    """Tell for each pixel whether it lies between a lower and a higher neighbour, in its row or its column."""
    on_slope = np.zeros(mixture.shape, bool)
    for axis in range(2):
        rise = mixture - np.roll(mixture, 1, axis)
        on_slope |= rise * np.roll(rise, -1, axis) > 0
    return on_slope


def _background_tone(values: StoredArray) -> Floats:
    """Return the tone along an image's border or, if that is a picture's frame, the tone just within the frame."""
    border_tone = _border_tone(values)
    if values.ndim != 3:
        return border_tone

    is_unlike_border = _is_unlike(values, border_tone)
    if not is_unlike_border.any() or find_inside_of_frame(is_unlike_border):  # Such a frame has a margin round it.
        return border_tone

    within = values[_bounding_box(is_unlike_border)][1:-1, 1:-1]
    if (np.divide(within.shape[:2], values.shape[:2]) < MIN_FRAME_SPAN).any():
        return border_tone

    # Within a frame lies a plain rectangle with something on it.
    inner_tone = _border_tone(within)
    contrast = np.linalg.norm(inner_tone - border_tone)
    is_plain = np.linalg.norm(within - inner_tone, axis=-1) < _TONE_TOLERANCE * contrast
    if _border(is_plain).mean() >= _MIN_PLAIN_BORDER and not is_plain.all():
        return inner_tone
    return border_tone


def _border_tone(values: StoredArray) -> Floats:
    """Return the median of each channel along an image's border. If that is all NaN, return 0 or any lower value."""
    border = _border(values, values.ndim - 1).astype(np.float32)
    border = border[~np.isnan(border).any(axis=-1)]
    if len(border) == 0:
        return np.fmin.reduce(values, axis=tuple(range(values.ndim - 1)), initial=0).astype(np.float32)
    return np.quantile(border, 0.5, axis=0, method="lower")


def _border(values: StoredArray, d: int = 2) -> StoredArray:
    """Return the values on the faces of an image of d dimensions, but for the two faces of a single slice."""
    faces = []
    for axis in range(d):
        if values.shape[axis] > 1 or max(values.shape[:d]) == 1:
            faces.append(np.moveaxis(values, axis, 0)[[0, -1]].reshape(-1, *values.shape[d:]))
    return np.concatenate(faces)


def _is_unlike(values: StoredArray, tone: Floats) -> Mask:
    """Tell for each pixel whether it is clearly not of a tone, given how far from that tone the farthest pixel is."""
    distances = np.nan_to_num(np.linalg.norm(values - tone, axis=-1))
    return distances > _TONE_TOLERANCE * distances.max()


def _bounding_box(mask: Mask) -> tuple[slice, ...]:
    """Return the least box that holds all of a mask, which must not be empty."""
    return ndimage.find_objects(mask.view(np.uint8))[0]
