"""Define the inner loops, which numba compiles. Only `core.integrator` and `core.fields` call them.

Read the modules in this order.

1. `lanes` defines a value that holds one number, or one point, from each of several paths. `scratch` has the working
   arrays for such values.
2. `kernels` has the kernels and their derivatives.
3. `heun` takes the integrator's steps, and carries gradients back through them. It also explains the arguments with
   which the loops begin.
4. `tangent` linearises the dynamics, and `resting` multiplies by the noise matrix of landmarks at rest.
5. `build` compiles a loop on its first use, and caches it.

Here speed outranks looks. The loops take long lists of plain arrays, write their results in place, and check no index.
"""
