"""Define what can be said of landmarks without a model: alignment, outlines, sample statistics and screening."""
