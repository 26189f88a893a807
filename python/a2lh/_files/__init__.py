"""Users' files. Readers turn each format into named variables, and `roles` makes sense of those."""
