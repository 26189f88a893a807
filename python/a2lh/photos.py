"""Search real photos by text or by example. Needs ``a2lh[media]``."""

from a2lh._tools.photos import Hit, PhotoCollection, write_contact_sheet

__all__ = ["Hit", "PhotoCollection", "write_contact_sheet"]
