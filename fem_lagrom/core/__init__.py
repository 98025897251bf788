"""What every stage shares: checks of input, stored files, formulas, threads and compiling."""
