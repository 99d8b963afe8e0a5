"""`python -m qjax` is the command line."""

from qjax.cli.main import main

if __name__ == "__main__":
    main()
