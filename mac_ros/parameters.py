"""Declare a setting once; ROS parameters, flags, YAML and docs all derive from it."""

import dataclasses
import math
import numbers
from typing import Any, TypeVar

from mac_ros.errors import InputError

T = TypeVar("T", bool, int, float, str)
S = TypeVar("S", bound="Settings")


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What a setting means and which values it takes. Its type is that of its default."""

    default: Any
    help: str
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    live: bool = False  # may be changed while a node runs

    def checked(self, name: str, value: Any) -> Any:
        """The value in the setting's own type, or an InputError that says what is allowed."""
        kind = type(self.default)
        if kind in (int, float):
            wanted = "a whole number" if kind is int else "a finite number"
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not number or not math.isfinite(value) or (kind is int and value != int(value)):
                raise InputError(f"{name} must be {wanted}, not {value!r}")
            value = kind(value)
        elif not isinstance(value, kind):
            wanted = "true or false" if kind is bool else "text"
            raise InputError(f"{name} must be {wanted}, not {value!r}")
        if self.choices and value not in self.choices:
            raise InputError(f"{name} must be one of {', '.join(self.choices)}, not {value!r}")
        if self.minimum is not None and value < self.minimum:
            raise InputError(f"{name} must be at least {self.minimum:g}, not {value}")
        if self.above is not None and value <= self.above:
            raise InputError(f"{name} must be above {self.above:g}, not {value}")
        if self.maximum is not None and value > self.maximum:
            raise InputError(f"{name} must be at most {self.maximum:g}, not {value}")
        return value


def parameter(default: T, help: str, **limits: Any) -> T:
    """A field of a Settings dataclass; `limits` are the other fields of Parameter."""
    return dataclasses.field(
        default=default, metadata={"parameter": Parameter(default, help, **limits)}
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of every group of settings. An instance holds checked values only."""

    def __post_init__(self) -> None:
        for name, declared in self.parameters().items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        return {field.name: field.metadata["parameter"] for field in dataclasses.fields(cls)}

    @classmethod
    def known(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The same values, or an error that lists the names there are."""
        for name in values.keys() - cls.parameters().keys():
            raise InputError(f"there is no setting {name!r}: use {', '.join(cls.parameters())}")
        return values

    def values_of(self, group: type["Settings"]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in group.parameters()}

    def changed(self: S, **changes: Any) -> S:
        """A copy for something that is already running."""
        settings = dataclasses.replace(self, **self.known(changes))
        for name, declared in self.parameters().items():
            if not declared.live and getattr(settings, name) != getattr(self, name):
                raise InputError(f"{name} cannot be changed while running")
        return settings
