"""Users' files. `formats` reads their bytes, and `layout` decides what they mean."""

from a2lh._base.for_tools import require_usual

require_usual("reading a data file", "scipy", "pandas")
