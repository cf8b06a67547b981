"""Define where a warp starts and ends, and the deformation between."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.flow import Flow
from ..core.integrator import Integrator
from ..core.parallel import Purpose, stream
from ..errors import InputError
from ..inference.bridges.grid import StepTrials
from ..inference.bridges.weighted_moments import COLLAPSED
from ..inference.linear.linearised import linearised
from ..inference.linear.principal import principal_modes
from ..inference.warps import paths
from ..inference.warps.deformation import Deformation, LandmarkWarp
from ..io.lookup import column_named
from ..io.origins import Origin
from ..io.results.file import ResultFile
from ..io.results.records import TrendRecord
from ..jobs.checks import check_units, warn_of_source
from ..notices import warn
from ..prepare.covariates.terms import require_known
from ..prepare.own_frame import Specimen, alignment_of, origins_of, specimen
from ..stats.clock import Clock, values_of
from ..values import BadKey

_EXTREME = 4  # Standard deviations: beyond them, no specimen in a study of usual size


@dataclass(frozen=True)
class WarpRequest:
    """`docs/guide/warp.md` says what each means."""

    source: str | None = None
    shape: str | None = None
    template: bool = False
    mode: int | None = None
    sd: float | None = None
    at: Mapping[str, str] = field(default_factory=dict)
    samples: int | None = None
    seed: int = 0
    inverse: bool = False
    exact: bool = False
    keep_pose: bool = False

    def __post_init__(self) -> None:
        goals = {"--shape": self.shape, "--template": self.template or None, "--mode": self.mode}
        named = [option for option, value in (goals | {"--samples": self.samples}).items() if value is not None]
        if not named and not self.at:
            raise InputError("name a goal: --shape NAME, --template, --mode K --sd X, --at COVARIATE=X or --samples N")
        if len(named := named + (["--at"] if self.at and named[:1] in (["--shape"], ["--template"]) else [])) > 1:
            raise InputError(f"{' and '.join(named)} are different goals. Give one")
        if (self.mode is None) != (self.sd is None) or not np.isfinite(self.sd or 0):
            raise InputError("--mode and --sd go together, as in --mode 1 --sd 2")
        if self.template and self.source is None:
            raise InputError(
                "--template needs --from NAME. Without that, the object is in the template's frame already"
            )
        if min(x for x in (self.mode, self.samples, self.seed + 1) if x is not None) < 1:
            raise InputError("--mode and --samples count from 1, and --seed from 0")


class LandmarkWarps:
    """Represent the warps that a request asks of a result's model. Every one leads through the template."""

    def __init__(self, result: ResultFile, request: WarpRequest) -> None:
        result.require_model()
        self.result = result
        self.request = request
        # A warp takes every landmark to its place, whether or not the likelihood counts that.
        model = result.model.baseline().with_smooth_modes()
        self.model = replace(model, pose=model.pose.motion_only if model.pose and model.pose.removes else None)
        self.alignment = alignment_of(result)
        self.source = None if request.source is None else specimen(result, request.source, "--from")
        self.goal = None if request.shape is None else specimen(result, request.shape, "--shape")
        self.shift, self.trials = self._shift(), StepTrials(self.model)
        warn_of_source(result.checks)
        for x in filter(None, (self.source, self.goal)):
            typical = self.model.template[None] if result.simulated is None else result.simulated
            if (units := check_units(x.aligning(x.own)[None], typical)).failed:
                warn(units.detail)

    def __iter__(self) -> Iterator[LandmarkWarp]:
        """Yield the likeliest warp, or one for each sample."""
        back = self._likeliest(self.source)
        for sample in range(self.request.samples or 0):
            path = paths.random_path(self.trials, stream(self.request.seed, Purpose.WARP, 0, sample))
            yield self._joined(back, self._finished(LandmarkWarp.along(path).shifted(self.model, self.shift)))
        if not self.request.samples:
            yield self._joined(back, self._likeliest(self.goal) if self.goal else self._stated)

    def bridged(self, count: int) -> list[LandmarkWarp]:
        """Put a bridge in the place of each specimen's likeliest path. There are none without one, or with samples."""
        if not count or self.request.samples or not (self.source or self.goal):
            return []
        backs = self._bridges(self.source, count, 1) if self.source else [self._likeliest(None)] * count
        ways = self._bridges(self.goal, count, 2) if self.goal else [self._stated] * count
        return list(map(self._joined, backs, ways))

    @property
    def ends(self) -> tuple[str, str]:
        """Return the start and the goal, in words."""
        request = self.request
        start = self.source.name if self.source else "the template"
        goal = self.goal.name if self.goal else "the template" if request.template else "the mean shape"
        if request.mode or request.samples:
            goal = f"{request.sd:+g} sd along mode {request.mode}" if request.mode else "random shapes"
        goal += (" at " if request.at else "") + ", ".join(f"{title} {value}" for title, value in request.at.items())
        return (goal, start) if request.inverse else (start, goal)

    def pixels(self) -> tuple[Origin, Origin]:
        """Say how a picture's pixels lie among the landmarks at the start, and at the goal.

        The template has the cohort's median pixel size, so that a picture in its frame serves for every specimen.
        """
        known = origins_of(self.result)
        usual = sorted(known.values(), key=lambda x: x.pixel_size)[len(known) // 2] if known else Origin()
        start, goal = (x.origin or known.get(x.name, usual) if x else usual for x in (self.source, self.goal))
        goal = start if self.request.keep_pose else goal
        return (goal, start) if self.request.inverse else (start, goal)

    def _joined(self, back: LandmarkWarp, way: LandmarkWarp) -> LandmarkWarp:
        joined = back.reversed().then(way)
        if self.request.keep_pose:
            joined = joined.in_place(self.alignment.method)
        if (error := max((flow.error for flow in joined.deformation.flows), default=0)) > 5 * paths.TOLERANCE:
            warn(
                f"the deformation is too violent to follow closely: going there and back misses by {error:.0%} of the "
                "motion, and it may fold. Check the landmarks for swaps, or ask for less"
            )
        return joined.reversed() if self.request.inverse else joined

    def _finished(self, warp: LandmarkWarp) -> LandmarkWarp:
        return warp.exact() if self.request.exact else warp

    def _likeliest(self, to: Specimen | None) -> LandmarkWarp:
        if to is None:
            return LandmarkWarp(self.model.template, Deformation(), self.model.template)
        return self._reaching(to, paths.likeliest(self.model, to.aligning(to.own) - to.shift))

    def _bridges(self, to: Specimen, count: int, key: int) -> list[LandmarkWarp]:
        rng = stream(self.request.seed, Purpose.WARP, key)
        flows, effective = paths.bridges(self.model, to.aligning(to.own) - to.shift, count, rng)
        if effective < min(COLLAPSED, count):
            warn(f"the bridges to {to.name} collapsed onto a few, so the uncertainty is too small. Raise --bridges")
        return [self._reaching(to, flows[i]) for i in rng.permutation(count)]

    def _reaching(self, to: Specimen, flow: Flow) -> LandmarkWarp:
        warp = LandmarkWarp.along(flow, to.aligning(to.own) - to.shift).shifted(self.model, to.shift)
        return self._finished(warp).placed(to.aligning.inverse())

    @cached_property
    def _stated(self) -> LandmarkWarp:
        """Return the warp to the template, or to the mean shape and from there along a mode and by the effects."""
        request = self.request
        model = self.model
        if request.template:
            return self._likeliest(None)
        shape = linearised(Integrator(model)).mean.reshape(model.template.shape)
        if request.mode and request.sd is not None:
            modes = principal_modes(
                model, request.mode, self.result.check.model.modes if self.result.check else None
            ).modes
            if request.mode > len(modes):
                raise InputError(f"--mode {request.mode} is beyond the {len(modes)} ways in which this model varies")
            if abs(request.sd) > _EXTREME:
                warn(f"{request.sd:g} standard deviations is beyond any likely specimen: the shape is a caricature")
            shape = shape + request.sd * modes[-1]
        return self._finished(LandmarkWarp.along(paths.likeliest(model, shape), shape).shifted(model, self.shift))

    def _shift(self) -> Array:
        """Move by the time and the covariates that are given. The others are averaged over the fitted shapes."""
        at = dict(self.request.at)
        shift = np.zeros(self.model.template.shape)
        effects = self.result.effects
        if (clock := self.result.clock) and (trend := self.result.trend):
            time = self._time(clock, trend, at.pop(clock.column, None))
            shift = trend.at(time) - self.model.template if self.request.at else shift
            if self.request.at and effects and clock.title in effects.design.needs:
                at[clock.title] = f"{clock.scaled(clock.values(time)):.12g}"
        if not at:
            return shift
        if not effects:
            raise InputError(f"--at needs a model with effects, and {self.result.name} has none. Fit with --effects")
        design = effects.design
        try:
            fixed = {column_named(title, design.covariates, "--at"): [value] for title, value in at.items()}
            require_known(design, fixed, ["the goal"], "--at")
        except BadKey as error:
            raise InputError(str(error)) from None
        return shift + np.tensordot(design.mean_row(fixed), effects.moves, 1)

    def _time(self, clock: Clock, trend: TrendRecord, cell: str | None) -> Array:
        """Convert a time to the model's clock. Unless it is given, it is the start."""
        if cell is None:
            return np.zeros(())
        (first, last) = trend.times[[0, -1]]
        (value,) = values_of([cell], clock.shows_dates)
        low, high = clock.values(np.array([first - 1e-9, last + 1e-9]))
        if not low <= value <= high:
            raise InputError(
                f"--at {clock.column} must be from {clock.words(first)} to {clock.words(last)}, not {cell}"
            )
        return np.asarray(clock.times(value))
