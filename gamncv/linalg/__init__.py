"""The model matrix, the penalty and the penalized Hessian, behind one interface."""
