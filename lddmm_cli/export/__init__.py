"""Write the parts of a result as files that other tools read."""
