"""Where the effects of covariates meet the noise model."""
