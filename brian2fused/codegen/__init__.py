"""Turns Brian objects into C++ kernels."""
