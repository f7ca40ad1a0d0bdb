"""Read pandas, polars and Arrow tables as columns of a few standard dtypes."""
