# Figures 2 and 3: the 900 iterations of section IV.
target: {kind: small}
solver: {variant: standard}
sweep:
  target.contrast: [0.00175, 0.0175, 0.175, 0.875, 1.75]
