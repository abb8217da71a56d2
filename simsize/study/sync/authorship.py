"""Who does something to a study."""

from simsize.spec.local.author import current_author


def author(given: str | None = None) -> str:
    return given or current_author()
