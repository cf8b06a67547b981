"""Define every config key, with its type, its parser and its default.

Each class is a section of the config, and each of its fields a key. `Settings` is the whole. The fields' names and
their order show in messages and in stored configs. docs/reference/config.md says in full what each key means.
"""

from dataclasses import dataclass

from .. import values as v
from ..core.arrays import Array, Indices
from ..core.model import KERNELS
from ..inference.bridges.scores import BridgeOptions
from ..inference.cross_validation.tuning import MOST_MODES
from ..inference.em.fit import EMOptions
from ..inference.linear.fit import LinearOptions
from ..inference.moments.search import MomentOptions
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.mirror import PARTS, WHOLE
from ..shapes.alignment.sliding import SLIDING_CRITERIA
from ..stats.design import Table
from ..values import setting
from . import parsers
from .specs import Choice, ChosenParts, CovariateFile, FileSpec, Labels, Lattice, PointsSpec, Selection, TimeSpec

PAIRS_FROM_LABELS = "auto"  # The value of data.pairs that has the pairs found from the landmarks' labels

# The words that turn off a key which takes a list. They give an empty one, where None would let it be inherited.
_OFF_WORDS: dict[str, object] = {"off": (), "none": (), "false": ()}


@dataclass(frozen=True)
class DataSpec(FileSpec):
    """Hold the section `data`: which shapes to read, and how to prepare them. `FileSpec` has the keys for reading."""

    align: str = setting(v.choice(*METHODS), "none")  # What the alignment removes
    shapes: Choice | None = setting(parsers.names_or_positions)  # The shapes to use, in this order
    exclude: Choice | None = setting(parsers.names_or_positions)  # The shapes to leave out
    select: tuple[Selection, ...] | Selection | None = setting(parsers.selections)  # Conditions on the covariates
    landmarks: Choice | None = setting(parsers.names_or_positions)  # The landmarks to use, in this order
    drop_closing_point: bool = setting(v.boolean, True)  # Whether to drop a last point that repeats the first
    resample: int | None = setting(v.integer(2, 10**6))  # So many evenly spaced points for each outline
    closed: bool | None = setting(v.boolean)  # Whether the landmarks are one closed outline
    # The shapes to reflect, or "auto" to find the mirror images
    reflect: Choice | str | None = setting(
        v.words_or(parsers.names_or_positions, auto="auto", off=None, none=None, false=None)
    )
    links: tuple[Choice, ...] | str | None = setting(parsers.lists_or_file)  # The wireframe
    faces: tuple[Choice, ...] | str | None = setting(parsers.lists_or_file)  # The triangles of a surface

    # Those of the next five that are None come with the shapes, or from model.from.
    # The curves along which landmarks slide
    sliders: tuple[Choice, ...] | str | None = setting(v.words_or(parsers.lists_or_file, **_OFF_WORDS))
    # The landmarks that slide over a surface
    surface: Choice | str | None = setting(v.words_or(parsers.landmarks_or_file, **_OFF_WORDS))
    slide: str | None = setting(v.choice(*SLIDING_CRITERIA))  # The criterion that sliding minimises
    # The left and right landmarks that correspond
    pairs: tuple[Choice, ...] | str | None = setting(
        v.words_or(parsers.lists_or_file, auto=PAIRS_FROM_LABELS, **_OFF_WORDS)
    )
    part: str | None = setting(v.choice(*PARTS))  # The whole shape, or its symmetric or asymmetric part

    side: str | None = setting(v.text)  # For paired organs: the covariate that tells left from right
    covariates: CovariateFile | None = setting(parsers.covariate_file)  # A table to join to the shapes
    from_names: str | None = setting(parsers.name_pattern)  # A pattern that takes covariates from the shapes' names
    subject: str | None = setting(v.text)  # The covariate that tells individuals apart
    time: TimeSpec | None = setting(parsers.time_column)  # The covariate that makes each subject a series
    # Whether a subject's shapes are digitisings of one specimen. With None, they are if they look it.
    replicates: bool | None = setting(v.words_or(v.boolean, auto=None))
    # The covariate that tells who digitised, or "auto" to find it, or False for none
    rater: str | bool = setting(v.words_or(v.text, auto="auto", off=False, none=False, false=False), "auto")

    @property
    def conditions(self) -> list[tuple[str, tuple[str, ...]]]:
        """List the conditions of `select`, each as a column's title and the values wanted of it. All must hold."""
        if not self.select:
            return []
        if not isinstance(self.select, tuple):
            return list(self.select.items())

        conditions: list[tuple[str, tuple[str, ...]]] = []
        for selection in self.select:
            conditions += selection.items()
        return conditions

    @property
    def joins_sides(self) -> bool:
        """Tell whether each subject's paired organs become one shape."""
        return bool(self.side) and self.part not in (None, WHOLE)

    @property
    def auxiliary_files(self) -> tuple[str, ...]:
        """Return the paths of the files besides the shapes': the table of covariates and the `landmark_list_files`."""
        covariate_paths = self.covariates.path if self.covariates else ()
        return (*covariate_paths, *self.landmark_list_files)

    @property
    def landmark_list_files(self) -> tuple[str, ...]:
        """Return the paths of the files that list landmarks: as links, faces, sliders, a surface or pairs."""
        values = self.links, self.faces, self.sliders, self.surface, self.pairs
        return tuple(value for value in values if isinstance(value, str) and value != PAIRS_FROM_LABELS)


@dataclass(frozen=True)
class LayerSpec:
    """Hold one layer of model.noise. A key that is None comes from model.from, or else from `DEFAULT_NOISE`."""

    type: str | None = setting(v.choice("lagrangian", "eulerian"))  # Whether its fields ride on landmarks or stay put
    kernel: str | None = setting(v.choice(*KERNELS))  # The profile of a field
    scale: str | float | Array | None = setting(v.words_or(parsers.scale, auto="auto"))  # A length, or one per field
    centres: Lattice | FileSpec | Array | None = setting(parsers.centres)  # Of an Eulerian layer's fields
    amplitudes: PointsSpec | None = setting(v.words_or(parsers.points, auto="auto"))
    oriented: bool | None = setting(v.boolean)  # Whether each amplitude is a symmetric matrix
    # The landmarks that carry a Lagrangian field. Those that come from model.from are indices.
    hosts: Choice | str | Indices | None = setting(v.words_or(parsers.names_or_positions, all="all", auto="auto"))
    measured: bool | None = setting(v.boolean)  # Whether the layer is digitising error, and is not estimated
    during: str | None = setting(v.choice("baseline", "time"))  # When it acts, in a model of series


@dataclass(frozen=True)
class KernelSpec:
    """Hold model.kernel, the Hamiltonian's. A key that is None comes from model.from, or else from `DEFAULT_MODEL`."""

    type: str | None = setting(v.choice(*KERNELS))
    scale: str | float | None = setting(v.words_or(v.not_negative, auto="auto"))


@dataclass(frozen=True)
class ModelSpec:
    """Hold the section `model`. A key that is None comes from model.from, or else from `DEFAULT_MODEL`."""

    from_: str | None = setting(v.path)  # A result, whose model the other keys override
    template: PointsSpec | None = setting(v.words_or(parsers.points, mean="mean"))  # (N, d)
    momentum: PointsSpec | None = setting(v.words_or(parsers.points, zero="zero", match="match"))  # (N, d)
    time: float | None = setting(v.positive)  # When the shapes are observed
    kernel: KernelSpec = setting(v.section(KernelSpec), KernelSpec())
    noise: tuple[LayerSpec, ...] | None = setting(v.list_of(v.section(LayerSpec)))  # The layers, which add up
    observation_sd: str | float | None = setting(v.words_or(v.not_negative, auto="auto"))  # Of each coordinate
    pose: str | None = setting(v.choice("kept", "integrated"))  # What becomes of the pose that alignment removed
    # The most modes that may be learned
    modes: int | None = setting(v.words_or(v.integer(0), auto=MOST_MODES, off=0, none=0, false=0))
    # The degrees of freedom of heavy tails
    tails: str | float | None = setting(
        v.words_or(parsers.degrees_of_freedom, auto="auto", off="off", none="off", false="off")
    )
    calibrate: bool | None = setting(v.boolean)  # Whether percentiles and regions are set by left-out shapes
    effects: tuple[str, ...] | None = setting(v.words_or(parsers.effects, **_OFF_WORDS))  # Terms such as "sex:age"

    # For a model of series
    span: tuple[str, ...] | None = setting(v.list_of(v.cell, length=2))  # The first time and the last
    # The times at which the trend bends, or their number
    knots: tuple[str, ...] | int | str | None = setting(v.words_or(parsers.knots, auto="auto"))
    bends: Array | None = setting(v.array)  # What each knot adds to the momentum


DEFAULT_NOISE = LayerSpec(type="lagrangian", kernel="gaussian", scale="auto", amplitudes="auto")

DEFAULT_MODEL = ModelSpec(
    template="mean",
    momentum="zero",
    time=1.0,
    kernel=KernelSpec(type="gaussian", scale="auto"),
    noise=(DEFAULT_NOISE,),
    observation_sd="auto",
)


@dataclass(frozen=True)
class SimulateSection:
    """Hold the section `simulate`."""

    samples: int = setting(v.integer(1), 1000)  # How many shapes to draw, or subjects of series
    steps: int = setting(v.steps, 100)  # The number of time steps
    paths: int = setting(v.integer(0), 8)  # How many samples keep their whole path
    covariates: CovariateFile | Table | None = setting(parsers.simulated_covariates)  # Those to simulate at
    times: tuple[str, ...] | None = setting(v.list_of(v.cell))  # Of every subject's visits
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class BridgeSection(BridgeOptions):
    """Hold the section `bridge`. `BridgeOptions` has the keys of the sampler."""

    source: str | int | None = setting(v.name_or_position)  # The shape to bridge from. None is the template.
    target: Choice | None = setting(parsers.names_or_positions)  # The shapes to bridge to. None is all the others.
    forecast: tuple[str, ...] | None = setting(v.list_of(v.cell))  # The times at which each subject gets an empty visit
    partial: Choice | str = setting(parsers.partial_scans, "auto")  # The raw scans that lack a part
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class FitEMSection(EMOptions):
    """Hold the section `fit_em`. `EMOptions` has the keys of the algorithm."""

    estimate: tuple[str, ...] | None = setting(parsers.parameter_names)
    holdout: float = setting(parsers.share, 0.0)  # The share of the subjects that are kept out of the fit, and scored
    # The bridges for each shape in the final scoring. None is a bounded effort.
    score_bridges: int | None = setting(v.words_or(v.bridges, auto=None))
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class FitLinearSection(LinearOptions):
    """Hold the section `fit_linear`. `LinearOptions` has the keys of the algorithm."""

    estimate: tuple[str, ...] | None = setting(parsers.parameter_names)
    # None takes fit_em.holdout, so that one config compares the two fits.
    holdout: float | None = setting(parsers.share)
    pilot: bool = setting(v.boolean, True)  # Whether to try out if `fit-em` would gain
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class FitMomentsSection(MomentOptions):
    """Hold the section `fit_moments`. `MomentOptions` has the keys of the search."""

    estimate: tuple[str, ...] | None = setting(parsers.parameter_names)
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class TestSection:
    """Hold the section `test`, for permutation tests of the effects."""

    permutations: int = setting(v.integer(19, 10**7), 999)  # With fewer than 19, no p value could reach 0.05.
    type: str = setting(parsers.sums_of_squares_type, "I")


@dataclass(frozen=True)
class ClassifySection:
    """Hold the section `classify`."""

    by: str | None = setting(v.text)  # The covariate that has the groups
    priors: str = setting(v.choice("sample", "equal"), "sample")  # The groups' probabilities before a shape is seen
    covariates: CovariateFile | None = setting(parsers.covariate_file)  # Of the new shapes


@dataclass(frozen=True)
class RegisterSection:
    """Hold the section `register`, for matching a template to meshes or scans."""

    points: int = setting(v.integer(30, 20_000), 1000)  # How many the template has
    # The labels of each part of a label map. With None each label is a part, and "any" joins them all.
    label: ChosenParts | str | None = setting(parsers.part_labels)
    sides: tuple[Labels, ...] | None = setting(parsers.side_labels)  # A left organ and a right one, each a specimen

    # Those of the next five that are None are told from the files.
    objects: bool | None = setting(v.words_or(v.boolean, auto=None))  # Whether each label is a specimen
    # What the several files of one subject are
    files: str | None = setting(v.words_or(v.choice("parts", "specimens"), auto=None))
    threshold: float | None = setting(v.words_or(v.number, auto=None))  # The value at the boundary of the shape
    use_pixel_size: bool | None = setting(v.words_or(v.boolean, auto=None))  # Whether pictures are in mm, or in pixels
    form: str | None = setting(v.words_or(v.choice("sform", "qform", "pixdim"), auto=None))  # What places a NIfTI image

    landmarks: FileSpec | None = setting(parsers.landmark_file)  # Those that were placed on some specimens
    start: str | int | None = setting(v.name_or_position)  # The specimen that gives the topology
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class Settings:
    """Hold a whole config. Every command reads `seed`, `data` and `model`, and then a section of its own."""

    seed: int = setting(v.seed, 0)
    data: DataSpec = setting(v.section(DataSpec, **parsers.READING_KEYS), DataSpec())
    model: ModelSpec = setting(v.section(ModelSpec), ModelSpec())
    register: RegisterSection = setting(v.section(RegisterSection), RegisterSection())
    simulate: SimulateSection = setting(v.section(SimulateSection), SimulateSection())
    bridge: BridgeSection = setting(v.section(BridgeSection), BridgeSection())
    fit_linear: FitLinearSection = setting(v.section(FitLinearSection), FitLinearSection())
    fit_em: FitEMSection = setting(v.section(FitEMSection), FitEMSection())
    fit_moments: FitMomentsSection = setting(v.section(FitMomentsSection), FitMomentsSection())
    test: TestSection = setting(v.section(TestSection), TestSection())
    classify: ClassifySection = setting(v.section(ClassifySection), ClassifySection())


# The parser of a whole config, from the mapping that YAML gives to its `Settings`
parse_settings = v.section(Settings)
