"""Deciding which variables are features, labels, ids and splits, and lining them up."""
