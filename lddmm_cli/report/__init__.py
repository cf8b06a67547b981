"""Write words from results. All is read from what is stored, so a result that is opened later says the same."""
