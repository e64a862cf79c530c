"""The guide's own classes, so that the tests run what a reader would copy."""

import re
from pathlib import Path

GUIDE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)


def defined(old="", new=""):
    """The names of the imports and the three classes, with any mistake written into them."""
    source, names = "\n".join(BLOCKS[:4]), {"__name__": __name__}
    assert old in source
    exec(source.replace(old, new), names)
    return names


_NAMES = defined()
RescaleSmall, NormalGamma, Contaminated = (
    _NAMES[name] for name in ("RescaleSmall", "NormalGamma", "Contaminated")
)
