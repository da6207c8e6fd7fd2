"""`python -m dctmc_cli` is the `dctmc` command."""

from dctmc_cli.cli.main import main

if __name__ == "__main__":
    main()
