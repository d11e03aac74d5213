"""The types of the fields that several formats have. Every scalar arrives as text."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


def matching(pattern: str, remedy: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(remedy)
        return text

    return AfterValidator(check)


def only_version(version: int) -> BeforeValidator:
    def check(text: Any) -> Any:
        if text != str(version):
            raise ValueError(f"this release reads version {version}")
        return text

    return BeforeValidator(check)


def _digits(value: Any) -> Any:
    """Accept only digits, since pydantic alone would take 2.000 for 2."""
    if isinstance(value, str) and not re.fullmatch("-?[0-9]{1,18}", value):
        raise ValueError("write a whole number, in digits only")
    return value


Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Name = Annotated[
    str, matching("[A-Za-z0-9][A-Za-z0-9._-]{0,62}", "use up to 63 letters, digits, '.', '_' or '-'")
]
Integer = Annotated[int, BeforeValidator(_digits)]
LocalPath = Annotated[str, matching(r"[^\x00-\x1f\x7f]{1,4096}", "write a path")]
