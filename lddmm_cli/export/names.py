"""Name the parts that `export` writes. The command lists them in its help, before any numerical library is loaded."""

# The parts that only a result has
EXPORTS_OF_RESULTS = (
    "template",
    "effects",
    "scores",
    "completed",
    "modes",
    "departures",
    "anova",
    "pairwise",
    "disparity",
    "symmetry",
    "asymmetry",
    "asymmetry-sizes",
    "landmarks",
    "matches",
)

# All the parts. The first need only shapes, so a landmark file or a config has them too.
EXPORTS = (
    "shapes",
    "unit-size",
    "size-corrected",
    "group-means",
    "table",
    "eigenvalues",
    "loadings",
    "components",
    *EXPORTS_OF_RESULTS,
)
