# The paper's algorithm for figures 4 and 5, in its cheap form. docs/paper.md has the times.
target: {kind: large}
solver: {variant: standard}
sweep:
  target.contrast: [0.002, 0.02, 0.2, 1, 2]
