"""Define a `Job`, and the steps that several commands share."""
