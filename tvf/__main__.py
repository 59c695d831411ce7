"""The command line, for when the `tvf` script is not on the path."""

from tvf.cli import main

if __name__ == "__main__" and __package__:  # a notebook is `__main__` too, but is in no package
    main()
