"""``python -m mdtorch``, which is also how ``torchrun`` starts the commands."""

from mdtorch.cli import main

if __name__ == "__main__":
    main()
