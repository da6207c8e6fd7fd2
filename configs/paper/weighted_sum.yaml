# Figures 9 and 10: sums to the diagonal over a radius R, with no sparsity checks.
# The sums diverge; --set solver.summation=symmetric is the steadier reading.
target: {kind: small, contrast: 0.0175}
solver: {variant: standard, rule: step, sparsity: none, iterations: 150}
sweep:
  solver.radius: [0, 2.5, 5, 7.5, 10]
