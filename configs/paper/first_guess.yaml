# Figure 6: the image after one iteration from T_exp, and the linear image.
target: {kind: small, contrast: 0.175}
sweep:
  solver:
    - {variant: standard, rule: diagonal, iterations: 1}
    - {method: born}
