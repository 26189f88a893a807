"""From a record or a query to its features, and from those to its code and vector."""
