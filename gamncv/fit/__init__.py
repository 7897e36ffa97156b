"""The one fitter: Newton's method for the coefficients, inside BFGS for everything else."""
