# Figure 15: Gauss-Newton on the tiny target.
target: {kind: tiny}
solver: {method: gauss-newton}
sweep:
  solver.weighting: [plain, singular-values]
  target.contrast: [0.01, 0.3, 1, 3]
