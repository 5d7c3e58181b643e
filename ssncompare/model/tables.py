"""What all the tables of a model file have in common."""

from typing import Any

import pydantic

from ssncompare.errors import InputError, suggestion


class Table(pydantic.BaseModel):
    """A TOML table. Defaults are written as in TOML, through `default`."""

    model_config = pydantic.ConfigDict(extra="forbid", arbitrary_types_allowed=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        """Accept keys in any letter case, and suggest the nearest for an unknown one."""
        if not isinstance(table, dict):
            return table
        known = {name.lower(): name for name in cls.model_fields}
        renamed = {}
        for key, value in table.items():
            name = known.get(str(key).strip().lower())
            if name is None:
                raise InputError(f"unknown key '{key}'; {suggestion(str(key), cls.model_fields)}")
            if name in renamed:
                raise InputError(f"the key '{name}' is given twice, in different letter case")
            renamed[name] = value
        return renamed


def default(value: object) -> Any:
    """A default that is converted like a value from the file."""
    return pydantic.Field(default=value, validate_default=True)
