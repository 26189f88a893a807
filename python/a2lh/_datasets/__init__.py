"""Users' files. `formats` reads their bytes, and `layout` decides what they mean."""
