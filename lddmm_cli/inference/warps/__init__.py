"""Define the model as a deformation of all space, which carries meshes and images."""
