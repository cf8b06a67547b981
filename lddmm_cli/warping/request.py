"""Define where a warp starts and ends, and the deformation between.

A warp starts at the template, or at a specimen that is called its *source*. Its *goal* is another specimen, the
template, the mean shape moved along a mode or by covariates, or a random shape. Every warp is joined from two that lead
away from the template: the one to the source, backwards, and then the one to the goal. Shapes have N landmarks in d
dimensions.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.flow import Flow
from ..core.integrator import Integrator
from ..core.model import Model
from ..core.parallel import Purpose, random_stream
from ..errors import InputError
from ..inference.bridges.grid import StepTrials
from ..inference.bridges.weighted_moments import MIN_RELIABLE_ESS
from ..inference.diagnostics.units import check_units
from ..inference.linear.linearised import linearise_model
from ..inference.linear.principal import principal_modes
from ..inference.warps import paths
from ..inference.warps.deformation import Deformation, LandmarkWarp
from ..io.lookup import resolve_column_title
from ..io.origins import Origin
from ..io.results.file import ResultFile
from ..io.results.records import TrendRecord
from ..notices import warn, warn_of_source_failures
from ..prepare.covariates.terms import require_usable_values
from ..prepare.own_frame import Specimen, alignment_of, find_photograph_origins, find_specimen
from ..stats.clock import Clock, parse_times
from ..stats.design import Effects
from ..values import ConfigKeyError

# Beyond so many standard deviations along a mode there is no specimen in a study of usual size. A judgement.
_EXTREME_SD = 4
# A flow whose error is more than so many times the one that its steps aim for is warned of. A round number.
_SEVERE_ERROR_FACTOR = 5
# A time may lie this far outside the trend's span on the model's clock, to allow for rounding.
_TIME_TOLERANCE = 1e-9

# The keys that keep a warp's random streams apart.
_SAMPLE_STREAM = 0
_SOURCE_BRIDGE_STREAM = 1
_GOAL_BRIDGE_STREAM = 2


@dataclass(frozen=True)
class WarpRequest:
    """The user's choice of where a warp starts and ends. Each field is an option in docs/guide/warp.md.

    A specimen is given by its name, by its position from 1, or as a file with its landmarks. A request that names no
    goal, or goals that conflict, is refused.
    """

    source: str | None = None  # The specimen in whose coordinates the object lies. None for the template's frame
    shape: str | None = None  # The goal is this specimen, in its own coordinates.
    template: bool = False  # The goal is the template.
    mode: int | None = None  # The goal is the mean shape, moved along this mode, counted from 1.
    sd: float | None = None  # How far along that mode, in standard deviations
    at: Mapping[str, str] = field(default_factory=dict)  # The goal has these values of covariates, by their titles.
    samples: int | None = None  # The goals are so many random shapes.
    seed: int = 0  # For samples and bridges
    inverse: bool = False  # Whether to go from the goal back to the start
    exact: bool = False  # Whether to take the landmarks all the way, though part of their motion is their own
    keep_pose: bool = False  # Whether to undo the change of pose, so that the object stays where it is

    def __post_init__(self) -> None:
        self._require_one_goal()

        is_mode_unpaired = (self.mode is None) != (self.sd is None)
        is_sd_invalid = self.sd is not None and not np.isfinite(self.sd)
        if is_mode_unpaired or is_sd_invalid:
            raise InputError("--mode and --sd go together, as in --mode 1 --sd 2")

        if self.template and self.source is None:
            raise InputError(
                "--template needs --from NAME. Without that, the object is in the template's frame already"
            )

        counts = [count for count in (self.mode, self.samples) if count is not None]
        if self.seed < 0 or any(count < 1 for count in counts):
            raise InputError("--mode and --samples count from 1, and --seed from 0")

    def _require_one_goal(self) -> None:
        """Refuse a request with no goal, or with several. Values of covariates may go with a mode or with samples."""
        options = []
        if self.shape is not None:
            options.append("--shape")
        if self.template:
            options.append("--template")
        if self.mode is not None:
            options.append("--mode")
        if self.samples is not None:
            options.append("--samples")
        if not options and not self.at:
            raise InputError("name a goal: --shape NAME, --template, --mode K --sd X, --at COVARIATE=X or --samples N")

        if self.at and (self.shape is not None or self.template):
            options.append("--at")
        if len(options) > 1:
            raise InputError(f"{' and '.join(options)} are different goals. Give one")


class RequestedWarps:
    """The warps that a request asks of a result's model. Iterate over this to get them.

    There is one warp, or one for each sample. Every one leads through the template.
    """

    def __init__(self, result: ResultFile, request: WarpRequest) -> None:
        """Find the specimens that the `request` names, and warn of anything that makes its warps doubtful."""
        result.require_model()
        self.result = result
        self.request = request
        self.model = _model_for_warping(result.model)
        self.alignment = alignment_of(result)

        self.source: Specimen | None = None
        if request.source is not None:
            self.source = find_specimen(result, request.source, "--from")
        self.goal: Specimen | None = None
        if request.shape is not None:
            self.goal = find_specimen(result, request.shape, "--shape")

        self._goal_shift = self._find_goal_shift()
        self._step_trials = StepTrials(self.model)

        warn_of_source_failures(result.checks)
        for end in (self.source, self.goal):
            if end is not None:
                self._warn_if_in_other_units(end)

    def __iter__(self) -> Iterator[LandmarkWarp]:
        """Yield the likeliest warp from the start to the goal, or else a random warp for each sample."""
        to_source = self._likeliest_warp_to(self.source)
        if self.request.samples:
            for sample in range(self.request.samples):
                yield self._join(to_source, self._random_warp(sample))
        elif self.goal:
            yield self._join(to_source, self._likeliest_warp_to(self.goal))
        else:
            yield self._join(to_source, self._warp_to_model_shape)

    def sample_bridge_warps(self, count: int) -> list[LandmarkWarp]:
        """Return `count` plausible warps, in each of which a random bridge replaces a specimen's likeliest path.

        The list is empty if neither end is a specimen, or if the request is for samples.
        """
        has_specimen = self.source is not None or self.goal is not None
        if not count or self.request.samples or not has_specimen:
            return []

        if self.source:
            to_sources = self._bridge_warps_to(self.source, count, _SOURCE_BRIDGE_STREAM)
        else:
            to_sources = [self._identity_warp()] * count

        if self.goal:
            to_goals = self._bridge_warps_to(self.goal, count, _GOAL_BRIDGE_STREAM)
        else:
            to_goals = [self._warp_to_model_shape] * count

        return [self._join(to_source, to_goal) for to_source, to_goal in zip(to_sources, to_goals, strict=True)]

    @property
    def end_descriptions(self) -> tuple[str, str]:
        """Return words for where the warp starts and for where it ends, such as "the template" and "ape07"."""
        start = self.source.name if self.source else "the template"
        goal = self._describe_goal()
        if self.request.inverse:
            return goal, start
        return start, goal

    def find_pixel_origins(self) -> tuple[Origin, Origin]:
        """Return how a picture's pixels lie among the landmarks where the warp starts, and where it ends.

        The template has the cohort's median pixel size, so that a picture in its frame serves for every specimen.
        """
        origin_by_name = find_photograph_origins(self.result)
        usual_origin = _median_origin(origin_by_name)

        def origin_at(end: Specimen | None) -> Origin:
            if end is None:
                return usual_origin
            if end.origin is not None:
                return end.origin
            return origin_by_name.get(end.name, usual_origin)

        start = origin_at(self.source)
        goal = start if self.request.keep_pose else origin_at(self.goal)
        if self.request.inverse:
            return goal, start
        return start, goal

    def _describe_goal(self) -> str:
        """Name what the warp leads to, such as "+2 sd along mode 1" or "the mean shape", and at what covariates."""
        request = self.request
        if request.mode:
            goal = f"{request.sd:+g} sd along mode {request.mode}"
        elif request.samples:
            goal = "random shapes"
        elif self.goal:
            goal = self.goal.name
        elif request.template:
            goal = "the template"
        else:
            goal = "the mean shape"

        if request.at:
            values = ", ".join(f"{title} {value}" for title, value in request.at.items())
            goal += f" at {values}"
        return goal

    def _warn_if_in_other_units(self, end: Specimen) -> None:
        """Warn if a specimen, once aligned, seems to be in other units than the model's shapes."""
        typical_shapes = self.result.simulated
        if typical_shapes is None:
            typical_shapes = self.model.template[None]
        aligned_shape = end.motion_to_frame(end.own_landmarks)
        check = check_units(aligned_shape[None], typical_shapes)
        if check.has_failed:
            warn(check.detail)

    def _join(self, to_source: LandmarkWarp, to_goal: LandmarkWarp) -> LandmarkWarp:
        """Return the requested warp, given those from the template to the source and from the template to the goal."""
        warp = to_source.inverse().then(to_goal)
        if self.request.keep_pose:
            warp = warp.without_change_of_pose(self.alignment.method)

        error = max((flow.step_error for flow in warp.deformation.flows), default=0)
        if error > _SEVERE_ERROR_FACTOR * paths.MAX_FLOW_ERROR:
            warn(
                f"the deformation is too violent to follow closely: going there and back misses by {error:.0%} of the "
                "motion, and it may fold. Check the landmarks for swaps, or ask for less"
            )
        return warp.inverse() if self.request.inverse else warp

    def _make_exact_if_asked(self, warp: LandmarkWarp) -> LandmarkWarp:
        """Return the `warp`, corrected to carry the landmarks exactly to their goals if the request asks for that."""
        return warp.with_exact_landmarks() if self.request.exact else warp

    def _identity_warp(self) -> LandmarkWarp:
        """Return the warp from the template to itself, which moves nothing."""
        return LandmarkWarp(self.model.template, Deformation(), self.model.template)

    def _random_warp(self, sample: int) -> LandmarkWarp:
        """Return the warp from the template along the random path of that number, and then by the goal's shift."""
        rng = random_stream(self.request.seed, Purpose.WARP, _SAMPLE_STREAM, sample)
        flow = paths.random_path(self._step_trials, rng)
        warp = LandmarkWarp.from_flow(flow).with_effect(self.model, self._goal_shift)
        return self._make_exact_if_asked(warp)

    def _likeliest_warp_to(self, end: Specimen | None) -> LandmarkWarp:
        """Return the warp along the likeliest path from the template to a specimen. Without one, it is the identity."""
        if end is None:
            return self._identity_warp()
        flow = paths.likeliest_path(self.model, _shape_without_effects(end))
        return self._warp_along(flow, end)

    def _bridge_warps_to(self, end: Specimen, count: int, stream_key: int) -> list[LandmarkWarp]:
        """Return the warps along `count` random bridges from the template to a specimen, in a random order."""
        rng = random_stream(self.request.seed, Purpose.WARP, stream_key)
        flows, ess = paths.sample_bridges(self.model, _shape_without_effects(end), count, rng)
        if ess < min(MIN_RELIABLE_ESS, count):
            warn(f"the bridges to {end.name} collapsed onto a few, so the uncertainty is too small. Raise --bridges")
        return [self._warp_along(flows[index], end) for index in rng.permutation(count)]

    def _warp_along(self, flow: Flow, end: Specimen) -> LandmarkWarp:
        """Return the warp that follows a flow to a specimen, adds its effects, and ends in its own coordinates."""
        warp = LandmarkWarp.from_flow(flow, _shape_without_effects(end))
        warp = warp.with_effect(self.model, end.shift)
        warp = self._make_exact_if_asked(warp)
        return warp.with_change_of_frame(end.motion_to_frame.inverse())

    @cached_property
    def _warp_to_model_shape(self) -> LandmarkWarp:
        """Return the warp from the template to a goal that is neither a specimen nor random.

        That is the template itself, or else the mean shape, moved along any mode and then by the goal's shift.
        """
        request = self.request
        model = self.model
        if request.template:
            return self._identity_warp()

        shape = linearise_model(Integrator(model)).mean.reshape(model.template.shape)
        if request.mode and request.sd is not None:
            shape = shape + self._displacement_along_mode(request.mode, request.sd)

        flow = paths.likeliest_path(model, shape)
        warp = LandmarkWarp.from_flow(flow, shape).with_effect(model, self._goal_shift)
        return self._make_exact_if_asked(warp)

    def _displacement_along_mode(self, number: int, sd: float) -> Array:
        """Return `(N, d)`: `sd` standard deviations along the linearised model's mode of that `number`, from 1."""
        # The modes take the signs of those that the result's figures show.
        check = self.result.check
        stored_modes = check.model.modes if check else None
        modes = principal_modes(self.model, number, stored_modes).modes

        if number > len(modes):
            raise InputError(f"--mode {number} is beyond the {len(modes)} ways in which this model varies")
        if abs(sd) > _EXTREME_SD:
            warn(f"{sd:g} standard deviations is beyond any likely specimen: the shape is a caricature")
        return sd * modes[-1]

    def _find_goal_shift(self) -> Array:
        """Return `(N, d)`: how far the time and the covariates that the request gives move the goal's landmarks.

        The other covariates are averaged over the fitted shapes. If the request gives none, the shift is zero.
        """
        covariate_values = dict(self.request.at)
        shift = np.zeros(self.model.template.shape)
        effects = self.result.effects
        clock = self.result.clock
        trend = self.result.trend if clock else None

        if covariate_values and clock and trend:
            time = _parse_model_time(covariate_values.pop(clock.column, None), clock, trend)
            shift = trend.shapes_at(time) - self.model.template
            # Effects on the trend have the time among their covariates.
            if effects and clock.covariate_title in effects.design.covariate_titles:
                scaled_time = clock.apply_scale(clock.from_model_time(time))
                covariate_values[clock.covariate_title] = f"{scaled_time:.12g}"

        if not covariate_values:
            return shift
        if not effects:
            raise InputError(f"--at needs a model with effects, and {self.result.name} has none. Fit with --effects")
        return shift + _mean_effect_at(effects, covariate_values)


def _model_for_warping(model: Model) -> Model:
    """Return the model's baseline, with modes that deform all space, and with only a motion as its pose.

    A warp takes every landmark to its place, whether or not the likelihood counts that.
    """
    model = model.baseline_part().with_smooth_modes()
    if model.pose and model.pose.removed_pose:
        return replace(model, pose=model.pose.motion_only)
    return replace(model, pose=None)


def _shape_without_effects(end: Specimen) -> Array:
    """Return a specimen's aligned landmarks `(N, d)`, less the shift that its covariates and its time give them."""
    return end.motion_to_frame(end.own_landmarks) - end.shift


def _median_origin(origin_by_name: Mapping[str, Origin]) -> Origin:
    """Return the origin with the median pixel size, or the default origin if there are none."""
    if not origin_by_name:
        return Origin()
    by_pixel_size = sorted(origin_by_name.values(), key=lambda origin: origin.pixel_size)
    return by_pixel_size[len(by_pixel_size) // 2]


def _mean_effect_at(effects: Effects, covariate_values: Mapping[str, str]) -> Array:
    """Return `(N, d)`: the mean shift of the fitted shapes by the `effects`, had they all these covariates' values."""
    design = effects.design
    fixed_columns = {}
    try:
        for title, value in covariate_values.items():
            fixed_columns[resolve_column_title(title, design.covariates, "--at")] = [value]
        require_usable_values(design, fixed_columns, ["the goal"], "--at")
    except ConfigKeyError as error:
        # The fault is in an option, and not in a config's key.
        raise InputError(str(error)) from None
    return np.tensordot(design.mean_row(fixed_columns), effects.coefficients, 1)


def _parse_model_time(text: str | None, clock: Clock, trend: TrendRecord) -> Array:
    """Return the model's time for an age or a date, which must be within the trend's span. Without one, return 0."""
    if text is None:
        return np.zeros(())

    first_time = trend.times[0]
    last_time = trend.times[-1]
    (value,) = parse_times([text], clock.shows_dates)
    lowest, highest = clock.from_model_time(np.array([first_time - _TIME_TOLERANCE, last_time + _TIME_TOLERANCE]))
    if not lowest <= value <= highest:
        raise InputError(
            f"--at {clock.column} must be from {clock.format_time(first_time)} to {clock.format_time(last_time)}, not "
            f"{text}"
        )
    return np.asarray(clock.to_model_time(value))
