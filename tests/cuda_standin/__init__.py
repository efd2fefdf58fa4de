"""A STAND-IN for CuPy, for testing the CUDA backend with no GPU. It is not CuPy.

Arrays are NumPy arrays in a wrapper that refuses host operands. Kernels are the real `.cu`
files, built for the host. It shows that the backend computes the right thing and counts what
it asks of a device. It cannot show speed, races between threads, or faults in a driver.
"""
