# Figures 4 and 5, made with the fast variant; large_standard.yaml is the paper's own algorithm.
target: {kind: large}
sweep:
  solver.method: [born, dctmc]
  target.contrast: [0.002, 0.02, 0.2, 1, 2]
