"""`python -m triqs_heom` is the command `triqs-heom`."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="triqs-heom")
