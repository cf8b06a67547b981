"""Read the shapes that a plan names, take them through the steps of preparation, and store them in a result.

The *source fit* is the result that `model.from` names, if any.
"""

from dataclasses import replace

import numpy as np

from ..config.schema import Settings
from ..core.model import Model
from ..inference.families import family_of
from ..inference.setup import ModelSetup
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..model_setup.build import set_up_model
from ..model_setup.clocks import clock_without_data
from ..model_setup.layers import conform_landmarks, read_points
from ..model_setup.plan import Plan
from ..shapes.topology import Topology
from ..stats.design_summary import anonymise_effects
from .alignment import fit_alignment
from .covariates.visits import add_forecast_visits
from .data import PreparedData
from .pooling import find_registered_results, require_template
from .reading import load_data, with_relations
from .steps import STEPS


def prepare_data(plan: Plan, for_model: bool = True) -> PreparedData:
    """Read the plan's shapes, and return them after each of the `STEPS` has been fitted and applied in turn.

    Unless they are `for_model`, the shapes are only screened, aligned and reduced to the part that is kept, and need
    not suffice for a model. A plan that reads no data gives no shapes, but still a template and what it inherits.
    """
    if not plan.reads_data():
        return _prepare_without_shapes(plan)

    data = _conform_shapes_and_template(plan, _load_shapes(plan))
    for step_class in STEPS:
        if step_class.is_only_for_model and not for_model:
            continue
        step = step_class(plan)
        data = step.fit(data)
        data = step.apply(data)
    return data


def set_up_data_and_model(plan: Plan) -> tuple[PreparedData, ModelSetup]:
    """Return the plan's prepared data, and its model as set up for those data, with nothing fitted yet."""
    data = prepare_data(plan)
    setup = set_up_model(
        plan,
        data.template,
        alignment=data.alignment,
        clock=data.clock,
        training=data.training,
        replicates=data.replicates,
    )
    return data, setup


def configured_model(settings: Settings) -> Model:
    """Return the model that a config gives, with its `auto` values chosen. Data are read only if it needs them."""
    data, setup = set_up_data_and_model(Plan.of(settings))
    family = family_of(setup.model)
    return family.resolve(setup, data.training).model


def store_prepared_data(plan: Plan, data: PreparedData, result: ResultFile) -> None:
    """Write the prepared data into a result: their labels, alignment, clock and effects, and what each step stores.

    Only a fit keeps the covariates of its design. A task that needs no data, as a simulation, keeps no real shape.
    """
    result.labels = data.raw.labels
    if data.raw.links:
        result.links = data.raw.links
    result.topology = data.raw.topology
    result.coordinate_system = data.raw.coordinate_system
    result.unit = data.raw.unit
    result.alignment = data.alignment
    result.clock = data.clock if plan.is_longitudinal else None

    effects = data.effects
    if effects and not plan.needs.fitting:
        effects = anonymise_effects(effects)
    result.effects = effects

    if plan.needs.data:
        for step_class in STEPS:
            step_class(plan).store(data, result)


def _load_shapes(plan: Plan) -> Landmarks:
    """Return the plan's shapes, from memory or from files, with an empty visit for each time that is to be forecast."""
    inputs = plan.given
    if inputs.screened:
        raw = inputs.screened
    else:
        if plan.source.matching:
            require_template(find_registered_results(plan.data), plan.source.matching, "the fit")
        raw = load_data(
            plan.data,
            shapes=inputs.shapes,
            covariates=inputs.covariates,
            needed_covariates=plan.needed_covariates,
            cached_shapes=inputs.read,
        )

    if plan.needs.forecast:
        raw = add_forecast_visits(raw, plan.data, plan.needs.forecast, plan.source)
    return raw


def _read_given_template(plan: Plan) -> Landmarks | None:
    """Return the template that the config gives or inherits, or None if it is to be the mean shape.

    Beside a source fit, the template takes that fit's order of landmarks, labels and coordinate system.
    """
    if isinstance(plan.model.template, str | None):
        return None

    template = read_points(plan.model.template, "model.template")
    source_template = plan.source.template
    if not source_template:
        return template

    template = conform_landmarks(
        template, source_template, "model.template", "model.from", by_label=plan.matches_by_label
    )
    return replace(source_template, shapes=template.shapes)


def _conform_shapes_and_template(plan: Plan, raw: Landmarks) -> PreparedData:
    """Return the `raw` shapes and any given template in one order of landmarks and one coordinate system.

    These are the source fit's, or else the shapes' own. The shapes also take the labels of the source fit or of the
    template, and any links and topology that they lack.
    """
    template = _read_given_template(plan)
    source_template = plan.source.template
    if source_template:
        raw = conform_landmarks(raw, source_template, "data.path", "model.from", by_label=plan.matches_by_label)
    elif template:
        template = conform_landmarks(template, raw, "model.template", "data.path", by_label=plan.matches_by_label)

    standard = source_template or template or raw
    raw = replace(
        raw,
        labels=standard.labels or raw.labels,
        coordinate_system=standard.coordinate_system or raw.coordinate_system,
        links=raw.links or standard.links,
        topology=_complete_topology(raw.topology, standard.topology, plan),
    )
    return PreparedData.from_landmarks(raw, template)


def _complete_topology(topology: Topology, template_topology: Topology, plan: Plan) -> Topology:
    """Return the shapes' `topology`, completed from that of the given or the inherited template.

    Curves and faces are the template's only if the shapes have neither. Semilandmarks and pairs that the config does
    not set are the template's if it has any. Those of a source fit come first even if it has none.
    """
    if not topology.curves and not topology.faces:
        topology = replace(topology, curves=template_topology.curves, faces=template_topology.faces)

    inherited_relations = {}
    for name in ("sliders", "surface", "pairs"):
        is_set_in_config = getattr(plan.data, name) is not None
        template_relation = getattr(template_topology, name)
        if not is_set_in_config and (plan.source.model or template_relation):
            inherited_relations[name] = template_relation
    return replace(topology, **inherited_relations)


def _prepare_without_shapes(plan: Plan) -> PreparedData:
    """Return data of no shapes, which carry only the template, the alignment, the clock and any inherited effects."""
    source = plan.source
    template = _read_given_template(plan)
    assert template

    # With a `data.path`, the config's relations speak of the landmarks of those files, which are not read.
    related_template = template if plan.data.path else with_relations(template, plan.data)
    data = PreparedData.from_landmarks(related_template.take_shapes([]), template)

    configured_alignment = fit_alignment(plan, data.raw, template)
    alignment = source.alignment
    if plan.model.pose == "integrated" or configured_alignment.changes_shape:
        alignment = configured_alignment

    clock = None
    if plan.is_longitudinal:
        clock = source.clock or clock_without_data(plan.data, plan.model.span)

    if source.effects and plan.model.effects:
        coefficients = source.effects.coefficients
        data = replace(data, design=source.effects.design)
        data = data.with_sample(x=np.zeros((0, len(coefficients))), effects=coefficients)
    return replace(data, alignment=alignment, clock=clock)
