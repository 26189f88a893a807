"""Cutting a range of rows into blocks."""


def spans(size: int, most: int) -> list[slice]:
    """Nearly equal slices of at most ``most``; if several, an even number, to share out well."""
    count = -(-size // most)
    count = min(count + count % 2, size) if count > 1 else count
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]
