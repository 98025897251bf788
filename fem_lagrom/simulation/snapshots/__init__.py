"""Series of states, from the full model or from another solver's files."""
