"""What the library needs of JAX: loops, batching, platforms, float64 and derivative rules."""
