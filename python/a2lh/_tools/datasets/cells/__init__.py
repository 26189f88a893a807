"""From the cells of a column to one type, for every reader of tables. This needs no pandas."""
