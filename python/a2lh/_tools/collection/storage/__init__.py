"""The SQLite file, its tables, and the checks that tell damage from an answer."""
