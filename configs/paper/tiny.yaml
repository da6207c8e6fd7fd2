# The tiny target with the paper's medium, grid and planes.
target: {kind: tiny}
