# Figures 13 and 14: Gauss-Newton on the small target.
target: {kind: small}
solver: {method: gauss-newton, iterations: 40}
sweep:
  solver.weighting: [plain, singular-values]
  target.contrast: [0.00175, 0.175, 1.75]
