"""What is imaged: the grid, the medium, and the unknowns with their constraints."""
