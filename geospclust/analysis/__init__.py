"""Questions asked of a fitted model: residuals, effects and validation."""
