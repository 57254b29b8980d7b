"""Steps that both solvers are made of: fit the experts, fit the gate, choose units."""
