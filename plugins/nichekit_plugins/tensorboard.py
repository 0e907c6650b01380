"""Writes each logged row to TensorBoard, in the run folder."""

import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nichekit


class _Logger:
    def __init__(self, open_writer: Any) -> None:
        self._open_writer = open_writer
        self._writer: Any = None

    @nichekit.hookimpl
    def nichekit_observe(self, row: Mapping[str, float], folder: Path | None, final: bool) -> None:
        generation = int(row["generation"])
        if self._writer is None:
            # A resumed run logs again what followed its checkpoint. Purging hides the first copy.
            where = str(folder / "tensorboard") if folder else _new_folder()
            self._writer = self._open_writer(where, purge_step=generation)
        for name, value in row.items():
            if name != "generation":
                self._writer.add_scalar(name, value, generation)
        self._writer.flush()
        if final:
            self._writer.close()
            self._writer = None


def _new_folder() -> str:
    Path("tensorboard").mkdir(exist_ok=True)
    return tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir="tensorboard")


def tensorboard() -> object:
    """Logs every metric to tensorboard/ in the run folder.

    A run with no folder gets a new one under ./tensorboard.
    """
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise nichekit.UserError("It needs tensorboardX: pip install tensorboardX") from None
    return _Logger(SummaryWriter)
