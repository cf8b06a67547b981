"""Turn files of meshes, masks and outlines into specimens, and scans into matches."""
