"""Refuse one kind of result where a call needs another."""


def expect(value: object, *kinds: type, what: str = "This") -> None:
    """Raise a TypeError that names both kinds, before some attribute turns out to be missing."""
    if isinstance(value, kinds):
        return
    names = [kind.__name__ for kind in kinds]
    remedy = ""
    if "Posterior" in names and hasattr(value, "posterior"):
        remedy = " Give its fit, which is its attribute posterior."
    elif "Posterior" in names:
        remedy = " fit makes one, and load reads one."
    elif "Forecast" in names:
        remedy = " forecast(posterior) makes one."
    raise TypeError(
        f"{what} must be a {' or a '.join(names)}, not a {type(value).__name__}.{remedy}"
    )
