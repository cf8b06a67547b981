"""Find the structures of an image by number or by name, and cut them out as regions.

A *label map*, or mask, is an image whose voxels hold whole numbers that say what each belongs to. A *structure* is all
the voxels of one such number. A silhouette or a probability map counts as a label map of one structure.
"""

import re
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config.specs import ANY_LABEL, Labels
from ..core.arrays import Mask
from ..errors import InputError
from ..io.objects.images import FREESURFER_LABELS, Grid, Image, Picture
from ..notices import note
from .labels import (
    MAX_AUTOMATIC_PARTS,
    LabelChoice,
    Part,
    PartLabels,
    fold_name,
    list_alternatives,
    list_chosen_parts,
    list_parts,
)
from .silhouettes import drop_frame_and_bars, soft_occupancy

Occupancy = Mask | NDArray[np.float32]  # Whether a part fills each voxel, or the share of it that it fills

_FREESURFER_NUMBERS = {fold_name(name): number for name, number in FREESURFER_LABELS.items()}
# A folded name that 3D Slicer gives by itself, or an empty one. It says no more than a number.
_DEFAULT_NAME = re.compile(r"(segment[0-9]*|label[0-9]+)?")
_NUMBER = re.compile(r"-?[0-9]+")

OBJECTS_ADVICE = "set register.objects: true, which makes each label a specimen"


class Reading(NamedTuple):
    """The keys of a config that say how a specimen's file is read. None means: tell from the file."""

    form: str | None = None  # What places a NIfTI image
    threshold: float | None = None  # The value at the boundary of an image's one shape
    use_pixel_size: bool | None = None  # Whether a picture must be in millimetres, or else in pixels
    in_any_plane: bool = False  # Whether lines are an outline in whichever plane they lie
    closed: bool | None = None  # Whether a line's last point is joined to its first


class _Structure(NamedTuple):
    """The voxels of one value in one layer of an image."""

    number: int  # By which a user chooses it: its value or, where layers repeat values, its position from 1
    value: int
    layer: int = 0
    name: str = ""  # As the file has it


class LabelMap:
    """An image whose structures can be listed, and chosen by their numbers or their names."""

    def __init__(self, image: Image, reading: Reading, *, may_be_soft: bool = True) -> None:
        """Take an `image` that has been read. Unless it `may_be_soft`, only a threshold makes it a silhouette."""
        self.image = image
        self.path = image.path
        self.grid, self.is_in_pixels = _choose_grid(image, reading.use_pixel_size)

        channel_count = image.values.shape[-1]
        if channel_count > 1 and not isinstance(image, Picture) and not image.segments:
            raise InputError(f"{self.path} has {channel_count} volumes or layers. Save the one with the labels alone")

        self.silhouette = None
        if reading.threshold is not None or (may_be_soft and not image.segments):
            self.silhouette = _find_silhouette(image, reading.threshold)

    @cached_property
    def layers(self) -> NDArray[np.number]:
        """Return `(*grid, layers)`: the labels. A colour becomes the number 0xRRGGBB, unless the picture is grey."""
        values = self.image.values
        if not isinstance(self.image, Picture):
            return values
        is_grey = values.shape[-1] < 3 or (values[..., 1:3] == values[..., :1]).all()
        if is_grey:
            return values[..., :1]
        return values[..., :3] @ np.array([[2**16], [2**8], [1]])

    @cached_property
    def _structures(self) -> list[_Structure]:
        """Return the structures that have any voxels, in the order of their numbers."""
        if self.silhouette is not None:
            return [_Structure(1, 1)] if (self.silhouette >= 0.5).any() else []

        segments = self.image.segments
        if self.layers.shape[-1] == 1:
            name_by_value = {segment.label: segment.name for segment in segments}
            return [_Structure(value, value, 0, name_by_value.get(value, "")) for value in self._find_values(0)]

        values_by_layer = [self._find_values(layer) for layer in range(self.layers.shape[-1])]
        return [
            _Structure(number, segment.label, segment.layer, segment.name)
            for number, segment in enumerate(segments, 1)
            if segment.label in values_by_layer[segment.layer]
        ]

    @cached_property
    def structures(self) -> PartLabels:
        """Return each structure that has any voxels as a part, with its name if that tells it from the others."""
        name_counts = Counter(fold_name(structure.name) for structure in self._structures)
        parts = []
        for structure in self._structures:
            is_telling = _is_telling(structure.name) and name_counts[fold_name(structure.name)] == 1
            parts.append(Part((structure.number,), structure.name if is_telling else ""))
        return tuple(parts)

    def require_structures(self) -> None:
        """Refuse an image that is empty, or that is a photograph in a format which cannot hold labels."""
        if self.silhouette is not None and not self.structures:
            raise InputError(f"{self.path} is empty: nothing in it reaches the threshold. See register.threshold")
        if not self.structures:
            raise InputError(f"{self.path} is empty: all of it has the value {background_value(self.layers[..., 0])}")
        if isinstance(self.image, Picture) and self.image.is_lossy and len(self.structures) > MAX_AUTOMATIC_PARTS:
            raise InputError(
                f"{self.path} has more than two tones, and so is no silhouette. Set register.threshold to the grey "
                "level of the shape's edge, or segment it first"
            )

    def choose_parts(self, choice: LabelChoice) -> PartLabels:
        """Return the parts that a `choice` asks for, with their names, whether or not the image has all of them."""
        self.require_structures()
        if choice == ANY_LABEL:
            return (Part(tuple(structure.number for structure in self._structures)),)
        if choice:
            return tuple(self._with_name(part) for part in list_chosen_parts(choice))

        if len(self.structures) > MAX_AUTOMATIC_PARTS:
            raise self._too_many_error()
        return self.structures

    def has_name(self, label: int | str) -> bool:
        """Tell whether the file gives some structure a name that a `label` has, even if that structure is empty."""
        names = {fold_name(segment.name) for segment in self.image.segments}
        return any(fold_name(name) in names for name in list_alternatives(label))

    def occupancy_of(self, part: Part, *, by_number: bool) -> Occupancy | None:
        """Return what a part fills, or None if the image has none of its labels.

        `by_number` says that the labels are the numbers in `structures`, and cannot be names that look like numbers.
        """
        if by_number:
            numbers = set(part.labels)
            structures = [structure for structure in self._structures if structure.number in numbers]
        else:
            structures = self._find_joined(part.labels)
        if not structures:
            return None

        occupancy: NDArray[Any] = self._mask_of(structures) if self.silhouette is None else self.silhouette
        if isinstance(self.image, Picture) and len(self._structures) == 1:
            occupancy, dropped_count = drop_frame_and_bars(occupancy)
            if dropped_count:
                note(f"{self.path} has a frame, a scale bar or lettering, which is left out")
        return occupancy

    def _mask_of(self, structures: list[_Structure]) -> Mask:
        """Return the voxels that belong to any of some structures."""
        # np.isin would first copy a whole scan into another order, which takes many times as long.
        mask = np.zeros_like(self.layers[..., 0], dtype=bool)
        for structure in structures:
            mask |= self.layers[..., structure.layer] == structure.value
        return mask

    def _with_name(self, part: Part) -> Part:
        """Return a chosen part with the name that the file gives it, unless it has a name or joins several labels."""
        if part.name or len(part.labels) > 1:
            return part
        structures = self._find(part.labels[0])
        if structures and _is_telling(structures[0].name):
            return part._replace(name=structures[0].name)
        return part

    def _find_joined(self, labels: Labels) -> list[_Structure]:
        """Return the structures of all the `labels`. Refuse a name that is unknown, if the others are found."""
        found = {label: self._find(label) for label in labels}
        structures = [structure for matches in found.values() for structure in matches]

        for label, matches in found.items():
            is_known = isinstance(label, int) or self.has_name(label) or fold_name(label) in _FREESURFER_NUMBERS
            if structures and not matches and not is_known:
                raise InputError(f"{self.path} has no label {label}, only {list_parts(self.structures)}")
        return structures

    def _find(self, label: int | str) -> list[_Structure]:
        """Return the structures that a label means: those of its name, or else the one of its number."""
        alternatives = list_alternatives(label)
        for name in map(fold_name, alternatives):
            namesakes = [structure for structure in self._structures if fold_name(structure.name) == name]
            if name and namesakes:
                return namesakes

        if not _NUMBER.fullmatch(alternatives[-1]):
            return self._find_as_freesurfers(alternatives[0])
        structures = self._find_number(int(alternatives[-1]))

        # Where structures are called by numbers, as teeth are, a number is a name like any other.
        has_numerals = any(fold_name(segment.name).isdecimal() for segment in self.image.segments)
        if len(alternatives) > 1 or has_numerals:
            return [structure for structure in structures if not _is_telling(structure.name)]
        return structures

    def _find_number(self, number: int) -> list[_Structure]:
        """Return the structure of this number, if any. In a plain label map even the background may be chosen."""
        structures = [structure for structure in self._structures if structure.number == number]
        is_plain = self.silhouette is None and self.layers.shape[-1] == 1
        if not structures and is_plain and number == background_value(self.layers[..., 0]):
            return [_Structure(number, number)]
        return structures

    def _find_as_freesurfers(self, name: str) -> list[_Structure]:
        """Return the structure that has FreeSurfer's number for a `name`, unless the file numbers things otherwise."""
        number = _FREESURFER_NUMBERS.get(fold_name(name))
        if number is None or self._find_number(1):  # FreeSurfer does not use 1, with which most numberings start.
            return []

        structures = self._find_number(number)
        if structures and not structures[0].name:
            note(f"{self.path} does not name its labels, so {name} is taken to be {number}, as it is in FreeSurfer")
            return structures
        return [found for found in structures if _FREESURFER_NUMBERS.get(fold_name(found.name)) == number]

    def _too_many_error(self) -> InputError:
        """Return the error for an image with too many structures for each to be a part."""
        if self.image.segments:
            return InputError(
                f"{self.path} has too many labels for each to be a part. Choose among them with register.label: "
                f"{list_parts(self.structures)}"
            )
        return InputError(
            f"{self.path} has over {MAX_AUTOMATIC_PARTS} different values. If it is a label map, choose among them "
            f"with register.label. If they are separate objects, {OBJECTS_ADVICE}. If it is a scan or a photograph, "
            "set register.threshold or segment it first"
        )

    def _find_values(self, layer: int) -> list[int]:
        """Return a layer's distinct values in increasing order, without the background and without NaN.

        An image whose values are not whole numbers is refused.
        """
        values = self.layers[..., layer]
        background = 0 if self.image.segments else background_value(values)

        # The image is searched a slice at a time, in the order in which it lies in memory.
        slices = values if values.strides[0] >= values.strides[-1] else values.T
        labels: set[float] = set()
        for voxels in slices:
            is_number = voxels == voxels  # False only for NaN
            found = np.unique(voxels[(voxels != background) & is_number]).tolist()
            if any(label % 1 for label in found):
                raise InputError(
                    f"{self.path} is no label map, since its values are not whole. Threshold it with register.threshold"
                )
            labels.update(found)
        return sorted(int(label) for label in labels)


def _is_telling(name: str) -> bool:
    """Tell whether a structure's name says more than its number would."""
    return not _DEFAULT_NAME.fullmatch(fold_name(name))


def _choose_grid(image: Image, use_pixel_size: bool | None) -> tuple[Grid, bool | None]:
    """Return an image's grid, and whether that is in pixels. For a scan, which is no picture, the answer is None."""
    if not isinstance(image, Picture):
        return image.grid, None

    physical_grid = None if use_pixel_size is False else image.physical_grid()
    if physical_grid:
        note(f"{image.path} states the size of its pixels, so lengths are in mm")
        return physical_grid, False
    if use_pixel_size:
        raise InputError(
            f"{image.path} does not state the size of its pixels, so it cannot be compared with shapes in mm. Save it "
            "as a calibrated TIFF"
        )
    return image.grid, True


def _find_silhouette(image: Image, threshold: float | None) -> NDArray[np.float32] | None:
    """Return the share of each pixel that an image's one shape fills, or None if the image is no silhouette."""
    values = image.values
    if not isinstance(image, Picture):
        return soft_occupancy(values, has_alpha=False, is_lossy=False, threshold=threshold)

    if image.palette:
        colours = np.reshape(image.palette, (-1, 3)).astype(np.uint8)
        values = np.dstack([colours.take(values[..., 0], axis=0, mode="clip"), values[..., 1:]])
    elif values.dtype == bool:
        values = values * np.uint8(255)
    return soft_occupancy(values, has_alpha=image.has_alpha, is_lossy=image.is_lossy, threshold=threshold)


def background_value(values: NDArray[np.number]) -> np.number | int:
    """Return the value that all the corners of an image share, or 0 if they differ."""
    ends_of_each_axis = [[0, -1]] * values.ndim
    corners = values[np.ix_(*ends_of_each_axis)].ravel()
    if (corners == corners[0]).all():
        return corners[0]
    return 0
