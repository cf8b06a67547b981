"""One module for each subcommand: parse, call a workflow, print. Each imports its workflow only when it runs."""
