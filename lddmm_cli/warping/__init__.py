"""Define the parts of `warp`: its request, its specimens, and the objects that it deforms."""
