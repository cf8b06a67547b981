"""Read what a plan names, take it through the steps, and store it."""

from dataclasses import replace

import numpy as np

from ..config.schema import Settings
from ..core.model import Model
from ..inference.families import family_of
from ..inference.setup import ModelSetup
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..model_setup.build import set_up_model
from ..model_setup.clocks import bare_clock
from ..model_setup.layers import conformed, read_points
from ..model_setup.plan import Plan
from ..shapes.topology import Topology
from ..stats.design_summary import without_subjects
from .alignment import fitted_alignment
from .covariates.visits import with_forecasts
from .data import PreparedData
from .reading import load_data, with_relations
from .steps import STEPS


def prepare(plan: Plan, for_model: bool = True) -> PreparedData:
    """Unless they are `for_model`, the shapes are only screened and aligned, and need not suffice for one."""
    if not plan.reads_data():
        return _without_shapes(plan)
    given = plan.given
    raw = given.screened or load_data(plan.data, given.shapes, given.covariates, plan.asked, given.read)
    if plan.needs.forecast:
        raw = with_forecasts(raw, plan.data, plan.needs.forecast, plan.source)
    data = _matched(plan, raw)
    for step in (kind(plan) for kind in STEPS if for_model or not kind.for_model):
        data = step.apply(step.fit(data))
    return data


def set_up(plan: Plan) -> tuple[PreparedData, ModelSetup]:
    data = prepare(plan)
    return data, set_up_model(plan, data.template, data.alignment, data.clock, data.training, data.replicates)


def configured_model(settings: Settings) -> Model:
    """Return the model that a config gives, with its `auto` values chosen."""
    data, setup = set_up(Plan.of(settings))
    return family_of(setup.model).resolve(setup, data.training).model


def store(plan: Plan, data: PreparedData, result: ResultFile) -> None:
    """Store the data. Only a fit keeps the covariates of its design, and a simulation keeps no real shape."""
    result.labels = data.raw.labels
    result.links = data.raw.links or None
    result.topology = data.raw.topology
    result.coordinate_system = data.raw.coordinate_system
    result.unit = data.raw.unit
    result.alignment = data.alignment
    result.clock = data.clock if plan.longitudinal else None
    result.effects = data.effects if plan.needs.fitting or not data.effects else without_subjects(data.effects)
    for kind in STEPS if plan.needs.data else ():
        kind(plan).store(data, result)


def _given_template(plan: Plan) -> Landmarks | None:
    if isinstance(plan.model.template, str | None):
        return None
    template = read_points(plan.model.template, "model.template")
    inherited = plan.source.template
    if not inherited:
        return template
    return replace(
        inherited, shapes=conformed(template, inherited, "model.template", "model.from", plan.by_label).shapes
    )


def _matched(plan: Plan, raw: Landmarks) -> PreparedData:
    """Put the data and a given template in one order and coordinate system: the inherited one, else the data's."""
    template = _given_template(plan)
    inherited = plan.source.template
    if inherited:
        raw = conformed(raw, inherited, "data.path", "model.from", plan.by_label)
    elif template:
        template = conformed(template, raw, "model.template", "data.path", plan.by_label)
    known = inherited or template or raw
    labels = known.labels or raw.labels
    system = known.coordinate_system or raw.coordinate_system
    topology = _inherited(raw.topology, known.topology, plan)
    raw = replace(raw, labels=labels, coordinate_system=system, links=raw.links or known.links, topology=topology)
    return PreparedData.of(raw, template)


def _inherited(own: Topology, known: Topology, plan: Plan) -> Topology:
    """Fill in what neither the shapes nor the config say. The semilandmarks and pairs of a source fit come first."""
    found = own if own.curves or own.faces else replace(own, curves=known.curves, faces=known.faces)
    unset = [name for name in ("sliders", "surface", "pairs") if getattr(plan.data, name) is None]
    return replace(found, **{name: getattr(known, name) for name in unset if plan.source.model or getattr(known, name)})


def _without_shapes(plan: Plan) -> PreparedData:
    template = _given_template(plan)
    source = plan.source
    assert template
    joined = template if plan.data.path else with_relations(template, plan.data)
    data = PreparedData.of(joined.take([]), template)
    found = fitted_alignment(plan, data.raw, template)
    alignment = found if plan.model.pose == "integrated" or found.reshapes else source.alignment
    clock = (source.clock or bare_clock(plan.data, plan.model.span)) if plan.longitudinal else None
    if source.effects and plan.model.effects:
        moves = source.effects.moves
        data = replace(data, design=source.effects.design).with_sample(x=np.zeros((0, len(moves))), effects=moves)
    return replace(data, alignment=alignment, clock=clock)
