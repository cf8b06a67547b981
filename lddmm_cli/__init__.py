"""Offer stochastic shape analysis with LDDMM landmark dynamics. `lddmm_cli.api` is the public Python surface."""

__version__ = "1.3.0"
