"""What a run keeps on disk: its folder, its checkpoints, and the record of what decided it."""
