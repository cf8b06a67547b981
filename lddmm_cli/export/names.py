"""Name the parts that `export` writes. The command lists them in its help, before any numerical library is loaded."""

# The parts that only a result has
RESULT_ONLY_PARTS = (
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
EXPORT_PARTS = (
    "shapes",
    "unit-size",
    "size-corrected",
    "group-means",
    "table",
    "eigenvalues",
    "loadings",
    "components",
    *RESULT_ONLY_PARTS,
)
