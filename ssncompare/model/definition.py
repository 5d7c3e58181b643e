"""A model's tables as plain data, whatever their spelling and their files' names.

Baselines store a digest of this, so a change here makes every user's rows "not comparable".
"""

from typing import Any

from ssncompare.model.datafile import DataFile
from ssncompare.model.fields import Constant, FileField, FormulaField
from ssncompare.model.formula import Formula
from ssncompare.model.meshfile import MeshFile
from ssncompare.model.schema import Table


def definition(value: Any) -> Any:
    match value:
        case Table():
            # Only what the file says, so that a new key with a default changes nothing.
            return {name: definition(getattr(value, name)) for name in value.model_fields_set}
        case list() | tuple():
            return [definition(entry) for entry in value]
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
