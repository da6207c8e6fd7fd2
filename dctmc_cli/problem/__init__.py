"""What a solver is given: an operator, a loss, the unknowns and a prior."""
