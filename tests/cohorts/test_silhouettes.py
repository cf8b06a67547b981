"""Test that pictures and probability maps give their shape, and that label maps and scans give none."""

import io

import numpy as np
import PIL.Image
import PIL.ImageDraw
import pytest
from scipy import ndimage, special

from lddmm_cli.cohorts.silhouettes import drop_frame_and_bars, soft_occupancy

ROWS, COLUMNS = np.indices((100, 120))
RADII = np.hypot(ROWS - 42.3, COLUMNS - 58.6)
DISC = RADII < 25
AREA = np.pi * 25**2
BALL_RADII = np.linalg.norm(np.moveaxis(np.indices((36, 36, 36)), 0, -1) - [17.2, 17.6, 18.1], axis=-1)
VOLUME = 4 / 3 * np.pi * 10**3


def occupancy_of(values, d=2, *, has_alpha=False, is_lossy=False, threshold=None):
    if values.ndim == d:
        values = values[..., None]
    return soft_occupancy(values, has_alpha=has_alpha, is_lossy=is_lossy, threshold=threshold)


def coverage(samples=8):
    """Return the share of each pixel that the disc covers, as a drawing program samples it."""
    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    return np.mean([np.hypot(ROWS + y - 42.3, COLUMNS + x - 58.6) < 25 for y in offsets for x in offsets], axis=0)


def paint(shares, background, shape):
    return np.rint(np.add(background, shares[..., None] * np.subtract(shape, background))).astype(np.uint8)


def through_jpeg(values, quality):
    file = io.BytesIO()
    PIL.Image.fromarray(values.squeeze()).save(file, "JPEG", quality=quality)
    return np.atleast_3d(PIL.Image.open(file))


def assert_is_disc(occupancy):
    assert occupancy.dtype == np.float32
    assert occupancy.sum() == pytest.approx(AREA, rel=0.015)
    assert (occupancy[RADII < 23] == 1).all()
    assert (occupancy[RADII > 27] == 0).all()


TONES = [([0], [255]), ([255], [0]), ([200], [90]), ([255, 255, 255], [20, 140, 30]), ([0, 0, 255], [255, 0, 0])]


@pytest.mark.parametrize("tones", TONES)
def test_two_tones_give_their_shape_whatever_softened_them(tones):
    for shares in (coverage(), coverage(2), special.ndtr((25 - RADII) / 1.5), special.ndtr((25 - RADII) / 5)):
        assert_is_disc(occupancy_of(paint(shares, *tones)))
    for quality in (30, 75, 95):
        assert_is_disc(occupancy_of(through_jpeg(paint(DISC, *tones), quality), is_lossy=True))
    assert_is_disc(occupancy_of(through_jpeg(paint(DISC, *tones), 75)))  # Saved again as PNG


def test_a_shape_may_be_held_in_the_transparency():
    photograph = np.random.default_rng(0).integers(0, 256, (100, 120, 3), np.uint8)
    for colours in (np.zeros_like(photograph), photograph):
        for shares in (DISC, coverage()):
            assert_is_disc(occupancy_of(np.dstack([colours, paint(shares, [0], [255])]), has_alpha=True))

    opaque = np.dstack([paint(coverage(), [255] * 3, [0] * 3), np.full(DISC.shape, 255, np.uint8)])
    assert_is_disc(occupancy_of(opaque, has_alpha=True))


@pytest.mark.parametrize("blur", [0.3, 1, 3])
def test_probabilities_are_cut_at_a_half(blur):
    chances = special.ndtr((10 - BALL_RADII) / blur)
    masked = np.where(BALL_RADII > 16, np.nan, chances)
    for values in (chances, masked, 1 - chances, 255 * chances, np.rint(255 * chances).astype(np.uint8)):
        assert occupancy_of(values, 3).sum() == pytest.approx(VOLUME, rel=0.03)


def label_maps():
    wall = ndimage.binary_dilation(DISC) & ~DISC
    sectors = (np.arctan2(ROWS - 42.3, COLUMNS - 58.6) + np.pi) // 0.4 + 1
    cells = (ROWS // 20 * 8 + COLUMNS // 15 + 1) * (ROWS % 20 > 3) * (COLUMNS % 15 > 3)
    yield from (DISC, DISC * 255, DISC + 1 * (RADII < 10), 255 * DISC + 128 * wall, 128 * DISC + 255 * wall, cells)
    yield 255 * DISC + 14 * sectors * wall
    yield 50 * np.clip(np.ceil(25 - RADII), 0, 5)  # Five layers, each one pixel thick
    yield DISC * (250 + COLUMNS // 20)


@pytest.mark.parametrize("labels", list(label_maps()))
def test_a_label_map_is_never_taken_for_soft_edges(labels):
    for dtype in (np.uint8, np.float32):
        assert occupancy_of(labels.astype(dtype)) is None
        assert occupancy_of(np.dstack([labels] * 10).astype(dtype), 3) is None

    colours = np.dstack([labels, 255 - labels, labels // 2]).astype(np.uint8)
    assert occupancy_of(np.dstack([colours, np.full_like(colours[..., 0], 255)]), has_alpha=True) is None
    if len(np.unique(labels)) > 2:
        assert occupancy_of(np.dstack([colours, paint(labels > 0, [0], [255])]), has_alpha=True) is None


def test_three_tones_and_scans_give_no_shape():
    for inner_radius in (12, 22):
        three_tones = (128 * DISC + 127 * (RADII < inner_radius)).astype(np.uint8)
        assert occupancy_of(through_jpeg(three_tones, 90), is_lossy=True) is None

    noise = np.random.default_rng(0).normal(0, 4, BALL_RADII.shape)
    scan = np.abs(70 * (BALL_RADII < 16) + 40 * (BALL_RADII < 9) + noise)
    for values in (scan, scan / scan.max(), scan.astype(np.int16), 1000 * (BALL_RADII < 10) - 1000 + noise):
        assert occupancy_of(values, 3) is None


def test_a_threshold_takes_the_side_away_from_the_background():
    assert_is_disc(occupancy_of(100 - RADII, threshold=75))
    assert_is_disc(occupancy_of(RADII, threshold=25))
    assert_is_disc(occupancy_of(np.where(RADII < 40, 100 - RADII, np.nan), threshold=75))
    assert_is_disc(occupancy_of(np.where(DISC, 100 - RADII, np.nan), threshold=50))
    for threshold in (0, 1, 128, 255):
        for values in (255 * DISC, 255 * ~DISC):
            occupancy = occupancy_of(values.astype(np.uint8), threshold=threshold)
            assert occupancy.sum() == pytest.approx(DISC.sum(), rel=0.001)


def furnish(shares, margin):
    """Return the shares with a frame, a scale bar with ticks at its ends, and lettering."""
    picture = PIL.Image.new("L", (120, 100))
    drawing = PIL.ImageDraw.Draw(picture)
    drawing.rectangle([margin, margin, 119 - margin, 99 - margin], outline=255, width=2)
    for box in ([20, 87, 60, 88], [20, 84, 21, 91], [59, 84, 60, 91]):
        drawing.rectangle(box, fill=255)
    drawing.fontmode = "1"
    drawing.text((24, 72), "0.5 mm", fill=255)
    return np.maximum(shares, np.asarray(picture) / 255)


@pytest.mark.parametrize("margin", [0, 3])
def test_a_frame_and_a_scale_bar_are_not_the_shape(margin):
    black_on_white = paint(furnish(coverage(), margin), [255], [0])
    green_in_black = np.minimum(
        paint(furnish(0 * RADII, margin), [255] * 3, [0] * 3), paint(coverage(), [255] * 3, [40, 140, 40])
    )
    for occupancy in (
        occupancy_of(black_on_white),
        occupancy_of(green_in_black),
        occupancy_of(black_on_white, threshold=128),
        occupancy_of(through_jpeg(black_on_white, 75), is_lossy=True),
    ):
        specimen, dropped_count = drop_frame_and_bars(occupancy)
        assert_is_disc(specimen)
        assert dropped_count >= 4


def test_a_frame_along_the_border_of_a_mask_is_not_its_background():
    picture = paint(furnish(DISC, margin=0), [255], [0])
    for values in (picture, picture.astype(bool)):
        assert np.array_equal(drop_frame_and_bars(occupancy_of(values))[0], DISC)


def test_real_pieces_stay():
    rectangle = (abs(ROWS - 50) < 6) & (abs(COLUMNS - 60) < 50)
    speck = (ROWS == 80) & (COLUMNS == 60)
    sliver = np.hypot((ROWS - 80) / 4, (COLUMNS - 60) / 30) < 1
    hollow_box = furnish(0 * RADII, margin=3).astype(bool) & ((abs(ROWS - 49.5) > 43) | (abs(COLUMNS - 59.5) > 53))
    for mask in (rectangle, rectangle | speck, DISC | sliver, hollow_box, DISC & (abs(COLUMNS - 58) > 3)):
        specimen, dropped_count = drop_frame_and_bars(mask)
        assert np.array_equal(specimen, mask)
        assert dropped_count == 0

    lobe = np.hypot(ROWS - 78, COLUMNS - 40) < 7
    bar = (abs(ROWS - 92) < 2) & (abs(COLUMNS - 40) < 20)
    specimen, dropped_count = drop_frame_and_bars(DISC | lobe | bar)
    assert np.array_equal(specimen, DISC | lobe)
    assert (specimen.dtype, dropped_count) == (bool, 1)
