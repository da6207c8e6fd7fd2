# Figure 8, read as a symmetric T: no more is measured.
target: {kind: small}
solver: {variant: standard, reciprocity: true}
sweep:
  target.contrast: [0.0175]
