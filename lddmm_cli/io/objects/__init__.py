"""Read and write what `warp` carries: points, meshes and images."""
