# For `dctmc invert` on the Institut Fresnel files; see docs/measurements.md.
grid: {shape: [64, 64], spacing: 0.0025}
