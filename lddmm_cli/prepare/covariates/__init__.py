"""Give shapes their covariates."""
