# Figure 8, read as the paper's 17%: both planes send and receive, which measures reflections too.
target: {kind: small}
sources: &both
  - {kind: plane, shape: [22, 22], spacing: 1, z: -5}
  - {kind: plane, shape: [22, 22], spacing: 1, z: 5}
detectors: *both
solver: {variant: standard}
sweep:
  target.contrast: [0.0175]
