"""Define covariance matrices, the subspace that is observed, and Gaussian and Student densities on it.

Read the modules in this order.

1. `linalg` has plain linear algebra on stacks of arrays.
2. `subspace` says what is seen of a shape: the coordinates that are present, less the pose.
3. `matrices` holds a symmetric matrix in full, or as blocks plus a part of low rank, and inverts it in that subspace.
4. `density` turns such a covariance into distances, likelihoods, and the law of a shape's missing coordinates.

Two more serve large shapes. `fields` multiplies by a noise matrix without forming it, and `eigen` finds leading
eigenvectors. Throughout, a shape of N landmarks in d dimensions is flattened to n = N d coordinates.
"""
