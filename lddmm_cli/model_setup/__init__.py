"""From a config and a source fit to a `ModelSetup`."""
