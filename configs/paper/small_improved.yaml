# Figures 11 and 12: the 75 iterations of section V D.
target: {kind: small}
solver: {variant: improved}
sweep:
  target.contrast: [0.00175, 0.0175, 0.175, 0.875, 1.75]
