"""A result's fields as JSON, and back again by their declared types."""

import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from fcsc_bids.bids.records import Record
from fcsc_bids.formats.text import plain
from fcsc_bids.pipeline.engine.declarations import Result

AnyResult = TypeVar("AnyResult", bound=Result)
Settings = TypeVar("Settings")
Links = Callable[[str], Result]  # finds an earlier result by its record's key

_hints = cache(get_type_hints)


def _encode(value: Any) -> Any:
    if isinstance(value, Result):
        return value.record.key
    if is_dataclass(value):
        return {f.name: _encode(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return plain(value)


def encode(result: Result) -> dict[str, Any]:
    """Earlier results become the keys of their records."""
    return {name: _encode(value) for name, value in result.values().items()}


def _build(kind: Any, stored: dict[str, Any], links: Links) -> Any:
    """A field that was not stored takes its default, and one that is no longer known is dropped."""
    names = (f.name for f in fields(kind) if f.name in stored)
    return kind(**{name: _decode(_hints(kind)[name], stored[name], links) for name in names})


def _decode(kind: Any, stored: Any, links: Links) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        first = next(argument for argument in arguments if argument is not NoneType)
        return None if stored is None else _decode(first, stored, links)
    if origin is dict:
        key_type = int if arguments[0] is int else str
        return {key_type(key): _decode(arguments[1], item, links) for key, item in stored.items()}
    if origin is list or (origin is tuple and arguments[-1] is Ellipsis):
        return origin(_decode(arguments[0], item, links) for item in stored)
    if origin is tuple:
        return tuple(_decode(*pair, links) for pair in zip(arguments, stored, strict=True))
    if origin is Literal:
        return stored
    if isinstance(kind, type) and issubclass(kind, Result):
        return links(stored)
    if is_dataclass(kind):
        return _build(kind, stored, links)
    if kind is float:
        return math.nan if stored is None else float(stored)
    return stored


def decode(kind: type[AnyResult], record: Record, links: Links) -> AnyResult:
    """The result of a finished step."""
    result: AnyResult = _build(kind, record.result, links)
    object.__setattr__(result, "record", record)
    return result


def decode_settings(kind: type[Settings], stored: dict[str, Any]) -> Settings:
    """A dataclass that holds no result, from a record's `settings`."""
    settings: Settings = _build(kind, stored, dict[str, Result]().__getitem__)
    return settings
