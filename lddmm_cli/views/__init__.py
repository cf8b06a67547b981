"""Each number that is shown is computed here once, for the figures and for the page."""
