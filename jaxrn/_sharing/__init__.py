"""Work that is shared with later runs, through a checkpoint, and with other hosts."""
