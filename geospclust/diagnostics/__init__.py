"""What one fit says: effects, residual autocorrelation and the summary."""
