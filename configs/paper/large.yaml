# The large target with the paper's medium, grid and planes.
target: {kind: large}
