# Figure 7: the start and the sparsity schedule of section V A.
target: {kind: small}
solver: {variant: standard, start: linear, sparsity: linear-start}
sweep:
  target.contrast: [0.175]
