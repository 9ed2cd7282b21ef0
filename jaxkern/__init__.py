"""jaxkern."""
