"""The backend for Dask arrays chunked by rows. Each chunk uses its own backend's kernels."""
