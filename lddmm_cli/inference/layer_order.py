"""Put estimated layers that could swap places in a fixed order, the finest first, so that fits can be compared."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..core.model import Model
from .em.fit import EMFit
from .fit_result import Fit
from .parameters.kind import Key

AnyFit = TypeVar("AnyFit", bound=Fit)


class _LayerKind(NamedTuple):
    """Hold all that tells Lagrangian layers apart, other than their scales and amplitudes."""

    kernel: str
    oriented: bool
    in_time: bool
    hosts: tuple[int, ...]  # Empty if the hosts were chosen automatically, since they then follow from the scale


def sort_layers_by_scale(fit: AnyFit, auto_hosts: Collection[int]) -> AnyFit:
    """Return the fit with its interchangeable layers sorted by scale, in its model and in all that it holds about them.

    Lagrangian layers are interchangeable if both their scales and their amplitudes are estimated, and nothing else
    tells them apart. `auto_hosts` has the indices of the layers whose hosts were chosen automatically; those hosts do
    not count as a difference.
    """
    estimated = fit.standard_errors.keys()
    order = _scale_order(fit.model, estimated, auto_hosts)

    errors = {}
    for key, error in fit.standard_errors.items():
        new_index = None if key.layer is None else order.index(key.layer)
        errors[Key(key.name, new_index)] = error

    # The fit went on from the highest maximum, so their layers must keep in step. Any other has an order of its own.
    maxima = [_reorder_layers(highest, order) for highest in fit.maxima[:1]]
    for maximum in fit.maxima[1:]:
        own_order = _scale_order(maximum, estimated, auto_hosts)
        maxima.append(_reorder_layers(maximum, own_order))

    fit = replace(fit, model=_reorder_layers(fit.model, order), standard_errors=errors, maxima=maxima)
    if isinstance(fit, EMFit):
        iterates = [_reorder_layers(iterate, order) for iterate in fit.iterates]
        return replace(fit, iterates=iterates)
    return fit


def _scale_order(model: Model, estimated: Collection[Key], auto_hosts: Collection[int]) -> list[int]:
    """Return, for each place among the model's layers, the present index of the layer that belongs there."""

    def mean_scale(index: int) -> float:
        return float(np.mean(model.layers[index].scale))

    order = list(range(len(model.layers)))
    for places in _interchangeable_groups(model, estimated, auto_hosts):
        finest_first = sorted(places, key=mean_scale)
        for place, index in zip(places, finest_first, strict=True):
            order[place] = index
    return order


def _interchangeable_groups(model: Model, estimated: Collection[Key], auto_hosts: Collection[int]) -> list[list[int]]:
    """Return the indices of the layers that could swap places, in groups within which they can."""
    groups: dict[_LayerKind, list[int]] = {}
    for index, layer in enumerate(model.layers):
        is_lagrangian = layer.centres is None
        is_estimated = Key("scale", index) in estimated and Key("amplitudes", index) in estimated
        if is_lagrangian and is_estimated:
            hosts = () if index in auto_hosts else tuple(layer.host_landmarks().tolist())
            kind = _LayerKind(layer.kernel, layer.is_oriented, layer.in_time, hosts)
            groups.setdefault(kind, []).append(index)
    return list(groups.values())


def _reorder_layers(model: Model, order: list[int]) -> Model:
    return replace(model, layers=tuple(model.layers[index] for index in order))
