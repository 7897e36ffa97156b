"""The one fitter: Newton for the coefficients, inside BFGS for everything else."""
