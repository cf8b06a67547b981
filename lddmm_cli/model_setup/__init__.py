"""Turn a config and a source fit into a `ModelSetup`."""
