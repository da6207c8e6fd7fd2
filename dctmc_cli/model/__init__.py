"""What is imaged: the grid, the medium, a model's fields, and the unknowns among them."""
