"""Put estimated layers that could swap places in a fixed order: the finest first."""

from collections.abc import Collection
from dataclasses import replace
from itertools import groupby
from typing import TypeVar

import numpy as np

from ..core.model import Model
from .em.fit import EMFit
from .fit_result import Fit
from .parameters.kind import Key

AnyFit = TypeVar("AnyFit", bound=Fit)


def in_scale_order(fit: AnyFit, auto_hosts: Collection[int]) -> AnyFit:
    """Sort a fit's interchangeable layers by their scales, in its model and in all that it holds about them."""
    estimated = fit.standard_errors
    order = _scale_order(fit.model, estimated, auto_hosts)
    new_index = {None: None} | {old: new for new, old in enumerate(order)}
    errors = {key._replace(layer=new_index[key.layer]): error for key, error in estimated.items()}
    maxima = [_reordered(model, order) for model in fit.maxima[:1]]
    maxima += [_reordered(model, _scale_order(model, estimated, auto_hosts)) for model in fit.maxima[1:]]
    fit = replace(fit, model=_reordered(fit.model, order), standard_errors=errors, maxima=maxima)
    if isinstance(fit, EMFit):
        return replace(fit, iterates=[_reordered(model, order) for model in fit.iterates])
    return fit


def _scale_order(model: Model, estimated: Collection[Key], auto_hosts: Collection[int]) -> list[int]:
    """Return the index of the layer that belongs in each place.

    Layers are interchangeable if both their scales and amplitudes are estimated, and nothing else tells them apart.
    """

    def kind(index: int) -> tuple[str, bool, bool, list[int]]:
        layer = model.layers[index]
        return layer.kernel, layer.oriented, layer.in_time, [] if index in auto_hosts else layer.riders().tolist()

    order = list(range(len(model.layers)))
    riding = [index for index in order if model.layers[index].centres is None]
    free = [index for index in riding if Key("scale", index) in estimated and Key("amplitudes", index) in estimated]
    for _, group in groupby(sorted(free, key=kind), kind):
        places = list(group)
        by_scale = sorted(places, key=lambda index: np.mean(model.layers[index].scale))
        for place, index in zip(places, by_scale, strict=True):
            order[place] = index
    return order


def _reordered(model: Model, order: list[int]) -> Model:
    return replace(model, layers=tuple(model.layers[index] for index in order))
