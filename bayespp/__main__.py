"""The entry point for `python -m bayespp`, which runs the command-line interface."""

from bayespp.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
