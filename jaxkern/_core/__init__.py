"""What every method shares: arrays, checks, status, compilation, loops and derivative rules."""
