"""The estimator, and the stages of its fit."""
