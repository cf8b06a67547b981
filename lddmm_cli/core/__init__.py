"""Define the model and its integrator. Arrays go in and arrays come out: nothing here reads data or prints.

Read the modules in this order. `docs/methods/model.md` has the equations and the table of symbols.

1. `model` has the parameters: a template, its momentum, and layers of noise.
2. `integrator` takes Heun steps of many paths at once, and carries gradients back through them. Its inner loops are
   in `compiled`.
3. `simulation`, `route`, `flow` and `fields` build on the integrator: random shapes, the time grid of a bridge, the
   map of all space that one path makes, and the noise matrix of landmarks at rest.

The others are small tools. `arrays` names the kinds of array, `pose` says what a model needs of an alignment, and
`parallel` and `shard` cut work up without changing its random numbers.
"""
