"""`python -m pmfi` is the `pmfi` command."""

from pmfi.cli import main

if __name__ == "__main__":
    main()
