"""The rules of docs/code.md, checked against the source."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "protovar_jax"
# A named tuple's public methods only look private.
NAMED_TUPLE = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}


@pytest.fixture(scope="module")
def rooms():
    """The syntax trees of each package, or of a module that stands alone, by path."""
    found = {}
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        inner = path.relative_to(PACKAGE)
        room = found.setdefault(inner.parts[0].removesuffix(".py"), {})
        room[str(inner)] = ast.parse(path.read_text(encoding="utf-8"))
    return found


def mapped():
    """Each row of the map: its rooms, and the files to start at."""
    text = (ROOT / "docs" / "code.md").read_text(encoding="utf-8")
    table = text.partition("| Package | Job | Start at |")[2].partition("\n\n")[0]
    rows = [line.split("|") for line in table.splitlines()[2:]]
    return [(re.findall(r"`(\w+)", row[1]), re.findall(r"`(.+?)`", row[3])) for row in rows]


def imported(tree):
    """The dotted path of everything that a module takes from this project."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = ((start + alias.name).split(".") for alias in node.names)
            yield from (path[1:] for path in paths if path[0] == "protovar_jax" and path[1:])


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def is_own(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id in ("self", "cls")


def defined(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                yield name
            case ast.Attribute(attr=name, ctx=ast.Store()) if is_own(node):
                yield name


def used(tree):
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(attr=name) if not is_own(node):
                yield name
            case ast.Call(ast.Name("getattr" | "setattr"), [_, ast.Constant(name), *_]):
                yield name


def trespasses(rooms):
    """Private names that a module imports from another room, or uses when they may be another's."""
    owned = {
        room: {name for tree in trees.values() for name in defined(tree)}
        for room, trees in rooms.items()
    }
    for room, trees in rooms.items():
        only_here = owned[room].difference(*(owned[other] for other in rooms if other != room))
        for path, tree in trees.items():
            names = set(used(tree)) - only_here - set(defined(tree))
            names |= {name for each in imported(tree) if each[0] != room for name in each}
            yield from (f"{path}: {name}" for name in sorted(names) if is_private(name))


def test_no_package_reaches_into_anothers_private_names(rooms):
    assert list(trespasses(rooms)) == []


@pytest.mark.parametrize(
    "source",
    [
        "posterior._draws",
        "posterior._draws = 1",
        "getattr(posterior, '_draws')",
        "from protovar_jax.posterior.posterior import _draws",
    ],
)
def test_a_trespass_is_found(source):
    owner = ast.parse("self._draws = 0")
    rooms = {"posterior": {"a.py": owner}, "report": {"b.py": owner, "c.py": ast.parse(source)}}
    assert list(trespasses(rooms)) == ["c.py: _draws"]


def test_the_map_has_every_package_and_only_real_files(rooms):
    assert sorted(room for names, _ in mapped() for room in names) == sorted(rooms)
    files = [PACKAGE / names[0] / start for names, starts in mapped() for start in starts]
    assert [path for path in files if not path.is_file()] == []


def test_imports_point_up_the_map(rooms):
    order = [room for names, _ in mapped() for room in names]
    downward = [
        f"{path} imports {each[0]}"
        for room, trees in rooms.items()
        for path, tree in trees.items()
        for each in imported(tree)
        if each[0] in order[order.index(room) + 1 :]
    ]
    assert downward == []
