"""Checked access to the keys of a problem file, with errors that name the key."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.model.numbers import Number, to_float

_REQUIRED: Any = object()


class Fields:
    """One table of a problem file. ``path`` is its dotted name, such as "users.2".

    Numbers come back as typed, so that exact arithmetic can use them; pass them to ``to_float``.
    ``folder`` is where the file's relative paths begin.
    """

    def __init__(self, data: object, path: str = "", folder: Path = Path()) -> None:
        if not isinstance(data, Mapping):
            raise InputError(f"{path or 'the problem'} must be a table of keys, not {data!r}.")
        self.data: Mapping[str, Any] = data
        self.path = path
        self.folder = folder

    def __contains__(self, key: str) -> bool:
        return self.data.get(key) is not None

    def place(self, key: str) -> str:
        """Return the full dotted name of a key."""
        return f"{self.path}.{key}" if self.path else key

    def allow(self, *known: str) -> None:
        """Refuse every other key, and suggest the nearest known one."""
        for key in self.data:
            if key not in known:
                hint = suggestion(key, known) or f" The known keys are {', '.join(known)}."
                raise InputError(f"unknown key {self.place(key)!r}.{hint}")

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        """Return a key's value unchecked. Without a default, the key must be there."""
        if key in self:
            return self.data[key]
        if default is _REQUIRED:
            holders = [n for n, t in self.data.items() if isinstance(t, Mapping) and key in t]
            mend = f"It is under [{holders[0]}]: move it above that." if holders else "Add it."
            raise InputError(f"the key {self.place(key)!r} is missing. {mend}")
        return default

    def number(self, key: str, default: Any = _REQUIRED) -> Number:
        """Return a finite number."""
        value = self.get(key, default)
        if key in self:
            to_float(value, self.place(key))
        return value

    def choice(self, key: str, options: Collection[str], default: Any = _REQUIRED) -> str:
        """Return one of ``options``."""
        value = self.get(key, default)
        if not isinstance(value, str) or value not in options:
            raise InputError(
                f"{self.place(key)} must be one of {', '.join(map(repr, options))}, "
                f"not {value!r}.{suggestion(value, options)}"
            )
        return value

    def table(self, key: str, default: Any = _REQUIRED) -> Fields:
        """Return a table within this one."""
        return Fields(self.get(key, default), self.place(key), self.folder)

    def tables(self, key: str) -> list[Fields]:
        """Return a list of at least one table, numbered from 1."""
        items = self.get(key)
        if not isinstance(items, list) or not items:
            raise InputError(f"{self.place(key)} must list at least one table, as [[{key}]] does.")
        return [Fields(t, f"{self.place(key)}.{n}", self.folder) for n, t in enumerate(items, 1)]
