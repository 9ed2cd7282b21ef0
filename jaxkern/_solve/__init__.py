"""The stages of a call to `solve` or `fit`. Start at `pipeline.py`."""
