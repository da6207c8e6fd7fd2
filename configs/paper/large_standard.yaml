# The literal algorithm of figures 4 and 5. Each contrast takes many hours: see docs/paper.md.
target: {kind: large}
solver: {variant: standard}
sweep:
  target.contrast: [0.002, 0.02, 0.2, 1, 2]
