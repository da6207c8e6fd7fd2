"""The `dctmc` command. Each command imports what it computes with only when it runs."""
