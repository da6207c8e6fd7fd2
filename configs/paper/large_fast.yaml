# Born and the fast variant, beside large_standard.yaml in figure 4.
target: {kind: large}
sweep:
  solver.method: [born, dctmc]
  target.contrast: [0.002, 0.02, 0.2, 1, 2]
