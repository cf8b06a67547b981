"""Define triangle meshes and outlines, whose vertices need not correspond between specimens."""
