"""The accuracy study: does `converged` mean that the error of x is within `tol`?"""
