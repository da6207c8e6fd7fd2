# For `dctmc invert` on the Institut Fresnel files; see docs/measured.md.
grid: {shape: [64, 64], spacing: 0.0025}
