"""The entry point of the command `nichekit`, and of `python -m nichekit`."""

import gc

from nichekit.cli import main


def command() -> None:
    """Runs the command. The collector runs seldom, since JAX makes many lasting objects."""
    gc.set_threshold(100_000, 20, 100)
    try:
        main(prog_name="nichekit")
    finally:
        gc.freeze()


if __name__ == "__main__":
    command()
