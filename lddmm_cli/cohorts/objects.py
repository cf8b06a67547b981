"""Cut the many objects of one image apart, such as the cells that Cellpose labels, and tell such images from others."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..core.arrays import Array
from ..errors import InputError
from ..notices import note
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.masks import LabelRegion
from ..shapes.surfaces.surface import OrientedPoints, skimage_measure
from .contents import Frame, RawPart, open_file
from .label_maps import LabelMap, Reading
from .labels import Part, PartLabels

OBJECT = Part(("object",), "object")  # The one part of a specimen that was cut out of an image of many

# An object with fewer pixels than a square or a cube of this side has no shape to speak of. A judgement.
_MIN_OBJECT_WIDTH = 3
# Labels that are in more pieces than this, on average, are grey levels. A judgement.
_MAX_PIECES_PER_OBJECT = 3
# Labels are alike in size if the upper quartile of their radii is at most so many times the lower. A judgement.
_ALIKE_RADIUS_RATIO = 1.6
# Parts have no consistent places if the distances between them vary by more than this share. A judgement: three
# times the 0.04 or less that was measured on real hearts, chests, hippocampi and the deep structures of brains.
_MAX_SCATTER_OF_PARTS = 0.12


class CutOut(NamedTuple):
    """One object of an image, kept in little memory so that the image need not be read again."""

    bits: NDArray[np.uint8]  # The mask of a box round the object, packed
    box_shape: tuple[int, ...]
    to_world: Motion  # From the indices of the box
    frame: Frame  # That of the whole image

    def to_raw_part(self) -> RawPart:
        """Return the object as the one part of a specimen."""
        mask = np.unpackbits(self.bits, count=int(np.prod(self.box_shape))).reshape(self.box_shape)
        region = LabelRegion.of(mask.view(bool), self.to_world)
        assert region
        return RawPart(region, self.frame, OBJECT)


class ImageObjects(NamedTuple):
    """The objects of one image."""

    whole: dict[int, CutOut]  # By label
    cut_count: int  # How many were left out because they reach the image's edge
    speck_count: int  # How many were left out because they are too small


def cut_out_objects(path: Path, reading: Reading) -> ImageObjects:
    """Read an image once, and return each of its labels as an object. In a plain mask each separate piece is one."""
    label_map = open_file(path, reading)
    if not isinstance(label_map, LabelMap):
        raise InputError(f"{path} is a mesh, and register.objects needs images")
    labels, numbered = _number_objects(label_map)

    whole = {}
    cut_count = 0
    speck_count = 0
    for number, (label, box) in enumerate(zip(labels, ndimage.find_objects(numbered), strict=True), 1):
        starts = np.array([side.start for side in box])
        stops = np.array([side.stop for side in box])
        mask = np.pad(numbered[box] == number, 1)
        if (starts == 0).any() or (stops == numbered.shape).any():
            cut_count += 1
        elif mask.sum() < _MIN_OBJECT_WIDTH**mask.ndim:
            speck_count += 1
        else:
            to_world = Motion.of(np.eye(mask.ndim), starts - 1.0).then(label_map.grid.to_world)
            whole[label] = CutOut(np.packbits(mask), mask.shape, to_world, Frame.of(label_map))
    return ImageObjects(whole, cut_count, speck_count)


def note_objects_left_out(images: Sequence[ImageObjects]) -> None:
    """Say how many objects of all the images reach an edge, and how many are specks."""
    cut_count = sum(image.cut_count for image in images)
    speck_count = sum(image.speck_count for image in images)
    if cut_count:
        note(f"objects that are cut by the edge of their image are left out: {cut_count}")
    if speck_count:
        note(f"objects of only a few pixels are left out: {speck_count}")


def _number_objects(label_map: LabelMap) -> tuple[list[int], NDArray[np.int32]]:
    """Return the label of each object, and an image in which the objects are numbered from 1 in that order."""
    structures = label_map.structures
    if not structures:
        return [], np.zeros(label_map.grid.shape, np.int32)
    label_map.require_structures()

    if len(structures) == 1:
        occupancy = label_map.silhouette
        if occupancy is None:
            occupancy = label_map.layers[..., 0] == structures[0].labels[0]
        numbered, count = ndimage.label(occupancy >= 0.5, np.ones((3,) * occupancy.ndim))
        return list(range(1, count + 1)), numbered

    if label_map.layers.shape[-1] > 1:
        raise InputError(f"{label_map.path} has several layers, and register.objects needs one. Save it as a label map")
    labels = [int(structure.labels[0]) for structure in structures]
    values = label_map.layers[..., 0]
    is_object = np.isin(values, labels)
    numbered = np.zeros(values.shape, np.int32)
    numbered[is_object] = np.searchsorted(labels, values[is_object]) + 1

    _, piece_count = skimage_measure().label(numbered, return_num=True)
    if piece_count > _MAX_PIECES_PER_OBJECT * len(labels):
        raise InputError(
            f"{label_map.path} looks like a photograph or a scan, and not like labelled objects, since each of its "
            "values lies in many places. Give only the masks, with a glob such as '*_masks.png'"
        )
    return labels, numbered


def look_like_objects(labels: Sequence[PartLabels], samples: Sequence[OrientedPoints]) -> bool:
    """Tell whether the labels of a cohort's images are separate objects, and not the parts of one organ.

    `labels` and `samples` have each image's parts, and points on them. Objects have no names and are alike in size.
    Besides, either the images differ in which labels they have, or the labels keep no places beside one another.
    """
    layouts = [_Layout.of(parts, sample) for parts, sample in zip(labels, samples, strict=True) if len(parts) > 1]
    if len(layouts) <= len(labels) / 2 or any(part.name for parts in labels for part in parts):
        return False
    if np.median([layout.radius_ratio for layout in layouts]) > _ALIKE_RADIUS_RATIO:
        return False

    _, commonest_count = Counter(labels).most_common(1)[0]
    return commonest_count <= len(labels) / 2 or _scatter_of_places(layouts) > _MAX_SCATTER_OF_PARTS


class _Layout(NamedTuple):
    """Where the parts of one image lie, and how alike their sizes are."""

    centres: dict[Part, Array]  # In units of the parts' mean radius
    radius_ratio: float  # The upper quartile of the parts' radii, over the lower

    @classmethod
    def of(cls, parts: PartLabels, sample: OrientedPoints) -> "_Layout":
        """Measure the `parts` from a `sample` of points on them. A part too small to have any is passed over."""
        points_by_part = {parts[number]: sample.points[sample.parts == number] for number in np.unique(sample.parts)}
        radii = [np.sqrt(points.var(axis=0).sum()) for points in points_by_part.values()]
        lower = np.quantile(radii, 0.25, method="lower")
        upper = np.quantile(radii, 0.75, method="higher")
        centres = {part: points.mean(axis=0) / np.mean(radii) for part, points in points_by_part.items()}
        return cls(centres, float(upper / lower) if lower else np.inf)


def _scatter_of_places(layouts: Sequence[_Layout]) -> float:
    """Return the root mean square, over pairs of parts, of the coefficient of variation of the pair's span.

    A span is the distance between two parts' centres plus their two radii, and so is never near zero.
    """
    spans_by_pair = defaultdict(list)
    for layout in layouts:
        for (first, first_centre), (second, second_centre) in combinations(layout.centres.items(), 2):
            spans_by_pair[first, second].append(np.linalg.norm(first_centre - second_centre) + 2)

    variances = [np.var(spans, ddof=1) / np.mean(spans) ** 2 for spans in spans_by_pair.values() if len(spans) > 1]
    return float(np.sqrt(np.mean(variances))) if variances else 0.0
