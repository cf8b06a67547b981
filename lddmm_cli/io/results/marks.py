"""Name the cells of the column in which a result of `register` marks its matches, if any of them failed."""

GOOD_MATCH = "good"
FAILED_MATCH = "failed"
