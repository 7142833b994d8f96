"""`python -m jaxmarket`."""

from ._cli import main

main()
