"""Define longitudinal models: bridges through a subject's visits, and the linear mixed model that approximates them."""
