"""A model's tables as plain data, whatever their spelling and their files' names.

Baselines store a digest of this, so a change here makes every user's rows "not comparable".
"""

from typing import Any

from ssncompare.model.fields import Constant, FileField, FormulaField, GroupField
from ssncompare.model.files.datafile import DataFile
from ssncompare.model.files.mesh import MeshFile
from ssncompare.model.formula import Formula
from ssncompare.model.schema import ModelTables, Table


def definition(value: Any) -> Any:
    match value:
        case Table():
            # Only what the file says, so that a new key with a default changes nothing.
            return {name: definition(getattr(value, name)) for name in value.model_fields_set}
        case list() | tuple():
            return [definition(entry) for entry in value]
        case dict():
            return {name: definition(entry) for name, entry in value.items()}
        case GroupField():
            return {"groups": definition(value.materials)}
        case Constant():
            return value.value
        case FormulaField():
            return definition(value.formula)
        case FileField():
            return definition(value.file)
        case Formula():
            return value.postfix()
        case DataFile():
            return [value.values, value.columns, value.layout, value.rows]
        case MeshFile():
            return [value.points, value.simplices]
    return value


def model_definition(tables: ModelTables[Any]) -> Any:
    """A mesh's groups count only for a model that can use them."""
    found = definition(tables) | {"exact": None}
    if tables.domain.path and _names_groups(found):
        found["groups"] = tables.domain.path.groups
    return found


def _names_groups(value: Any) -> bool:
    if isinstance(value, dict):
        named = {"groups", "control_on"} & value.keys() or isinstance(value.get("boundary"), dict)
        return bool(named) or _names_groups(list(value.values()))
    return isinstance(value, list) and any(map(_names_groups, value))
