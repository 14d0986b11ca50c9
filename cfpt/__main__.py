"""`python -m cfpt`."""

from cfpt.cli import main

if __name__ == "__main__":
    main()
