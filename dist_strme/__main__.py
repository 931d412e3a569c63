"""``python -m dist_strme``, which is also how torchrun starts the command."""

from dist_strme.cli.main import main

if __name__ == "__main__":
    main()
