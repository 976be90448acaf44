"""The factorisations of Gram and Hessian matrices, and what stands in where those are too large."""
