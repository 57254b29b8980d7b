"""The stages of fitting and predicting, in order, and the result that they leave."""
