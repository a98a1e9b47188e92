"""Wording that messages share."""


def count_of(number: float, noun: str) -> str:
    """Such as "1 draw" or "2,000 draws"."""
    return f"{number:,.0f} {noun}{'' if round(number) == 1 else 's'}"
