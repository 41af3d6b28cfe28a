"""Rules for the source that the linters do not check."""

import ast
from collections import Counter
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src" / "markleak"


def test_no_two_classes_share_a_name():
    nodes = (
        node for file in SOURCE.rglob("*.py") for node in ast.walk(ast.parse(file.read_bytes()))
    )
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert "HostModel" in names
    assert [name for name, count in names.items() if count > 1] == []
