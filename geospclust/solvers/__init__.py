"""How a model is found: the two solvers, the steps that they share, and the choice of K."""
