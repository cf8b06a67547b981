"""Implement maximum likelihood by Monte Carlo EM."""
