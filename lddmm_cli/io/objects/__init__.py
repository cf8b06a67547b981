"""Read and write what `warp` carries: points, meshes and images. Each is written again as it was read, in a new place."""
