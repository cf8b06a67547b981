"""Draw figures of results and configs."""
