"""Propose the config that suits some data."""
