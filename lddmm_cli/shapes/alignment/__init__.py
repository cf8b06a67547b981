"""Superimpose shapes on a reference by Procrustes alignment, with sliding semilandmarks and bilateral symmetry.

Start with procrustes.py, whose `Alignment` puts the other modules together:

- motion.py has the affine map that moves a shape, and methods.py the kinds of map that an alignment may use.
- semilandmarks.py says where a shape's semilandmarks may go, and sliding.py finds the best place for them.
- mirror.py reflects a symmetric object onto itself, which splits a shape into a symmetric and an asymmetric part.
"""
