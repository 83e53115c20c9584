"""`python -m torch_bttda` is the `torch-bttda` command."""

from torch_bttda.cli import main

if __name__ == "__main__":
    main()
