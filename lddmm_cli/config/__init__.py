"""Read a YAML file into typed and checked settings."""
