"""Define the parts that `export` writes. The command lists them in its help, before any numerical library is loaded."""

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
