"""The record of what became of each file, variable and column, and why."""

import enum
from dataclasses import dataclass


class Role(enum.Enum):
    FEATURES = "features"
    LABELS = "labels"
    CLASS_NAMES = "class names"
    IDS = "ids"
    SPLIT = "split"
    UNUSED = "unused"


@dataclass(frozen=True)
class Finding:
    """The role that one variable was given, and a sentence that explains it."""

    role: Role
    text: str
    notable: bool = False  # Whether a user should hear of it without asking.

    @classmethod
    def unused(cls, reason: str) -> "Finding":
        return cls(Role.UNUSED, f"left out: {reason}")
