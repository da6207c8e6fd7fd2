# The small target with the paper's medium, grid and planes.
target: {kind: small}
