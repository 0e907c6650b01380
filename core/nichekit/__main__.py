import gc

from nichekit.cli import main


def command() -> None:
    """Imports and tracing make many lasting objects, which the collector need not revisit."""
    gc.set_threshold(100_000, 20, 100)
    try:
        main(prog_name="nichekit")
    finally:
        gc.freeze()


if __name__ == "__main__":
    command()
