"""The types of the user's arguments, which pydantic validates, and the messages for what it refuses."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import fields
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, InstanceOf, TypeAdapter, ValidationError

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
_Whole = Annotated[float, Field(multiple_of=1), AfterValidator(int)]  # scripts write 1e6 for a million
Count = Annotated[_Whole, Field(ge=0)]
PositiveCount = Annotated[_Whole, Field(ge=1)]
MeshSize = Annotated[_Whole, Field(ge=2)]
Flag = Annotated[bool, BeforeValidator(lambda x: bool(x) if type(x) is int and x in (0, 1) else x)]
Dict = dict | InstanceOf[Mapping]
List = list | tuple | set | frozenset

_REQUIREMENTS = {  # by the type of pydantic's error
    "float_type": "a real number",
    "int_type": "a whole number",
    "bool_type": "True or False",
    "finite_number": "finite",
    "multiple_of": "a whole number",
    "greater_than": "positive",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "below {lt:g}",
    "less_than_equal": "at most {le:g}",
    "value_error": "{error}",
}


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind, config={"strict": True, "allow_inf_nan": False, "arbitrary_types_allowed": True})


def validated(name: str, value: Any, kind: Any, error: type[ValueError] = ValueError) -> Any:
    """`value` as the type `kind`. A wrong type is a TypeError, and any other fault an `error`."""
    value = value.item() if isinstance(value, np.generic) else value
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as failure:
        fault = failure.errors()[0]
    requirement = _REQUIREMENTS.get(fault["type"], fault["msg"].removeprefix("Input should be "))
    message = f"{name} must be {requirement.format(**fault.get('ctx', {}))}, not {value!r}."
    raise TypeError(message) if fault["type"].endswith("_type") else error(message)


def validate_fields(record: Any, error: type[ValueError] = ValueError) -> None:
    """Hold each field of a dataclass against its annotation."""
    for field in fields(record):
        validated(field.name, getattr(record, field.name), field.type, error)


def is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence that offers the known word nearest to a misspelt one, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def one_of(name: str, value: Any, choices: Collection[str], error: type[ValueError] = ValueError) -> str:
    if validated(name, value, str) not in choices:
        raise error(f"There is no {name} {value!r}; choose one of {tuple(choices)}.")
    return str(value)
