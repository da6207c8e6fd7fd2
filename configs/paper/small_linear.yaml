# Figure 2, top rows: linearized images of the small target.
target: {kind: small}
sweep:
  solver.method: [born, rytov, mean-field]
  target.contrast: [0.00175, 0.0175, 0.175, 0.875, 1.75]
