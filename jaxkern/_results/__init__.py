"""What every result and every model has: a status, exact arrays, and a way to print."""
