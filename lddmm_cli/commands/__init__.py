"""A subcommand parses, calls a workflow and prints. Each imports its workflow only when it runs."""
