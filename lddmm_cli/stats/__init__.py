"""Compute the statistics of aligned shapes that need no model: designs, regressions and tests.

The modules build on one another, and are best read in this order:

1. design.py turns covariates and terms into a design matrix, and regression.py fits shapes to such a matrix.
2. descriptive.py has means, covariances and principal components. sample.py holds shapes with their design.
3. hypotheses.py states the null hypothesis of each term. anova.py gives each term's sums of squares and F, and
   permutation.py its p values. pairwise.py and symmetry.py use both, to compare groups and to compare sides.

The rest can be read on their own. replicates.py measures digitising error, screening.py looks for faulty data, and
clock.py converts times and dates. design_summary.py and population.py stand in for the subjects' covariates in a
result that must not hold them.
"""
