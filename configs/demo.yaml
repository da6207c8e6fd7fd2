# The paper's hardest small-target experiment, which `make demo` runs.
target: {kind: small, contrast: 1.75}
