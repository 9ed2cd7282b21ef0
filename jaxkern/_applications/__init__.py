"""What is built on `fit` and on selection: quantiles, long tables, bands and rankings."""
