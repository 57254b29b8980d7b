"""The gate, the experts and their solvers. Tensors in, tensors out.

Per-region quantities are laid out regions first, ``(K, n)``, because reductions over a
short last axis are several times slower.
"""
