"""What the API is given in place of a file. The same readers check and repair both."""

from pathlib import Path
from typing import Any, Self, TypeAlias


class Argument(str):
    """The name of an API function's argument, which carries its image or array as `value`.

    Errors and findings give this name where they would give a file's.
    """

    value: Any

    def __new__(cls, name: str, value: Any) -> Self:
        """Attach `value` to `name`."""
        argument = super().__new__(cls, name)
        argument.value = value
        return argument

    @classmethod
    def optional(cls, name: str, value: Any) -> Self | None:
        """Make an argument, unless its value is None."""
        return None if value is None else cls(name, value)

    @property
    def name(self) -> str:
        """The argument's name, as `Path.name` is a file's."""
        return str(self)


Input: TypeAlias = Path | Argument
