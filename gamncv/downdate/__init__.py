"""The Newton step that a fit takes when a fold's rows are dropped, and that step's adjoint.

For a fold that drops rows a, the coefficients move by (H - X_a'W_a X_a)^-1 X_a'g_a. Small folds
are solved in the space of their rows, and large ones in the space of the coefficients.
"""
