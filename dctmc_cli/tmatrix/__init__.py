"""The paper's iteration, with its rules and its sparsity checks."""
