"""The kinds of value in a request, and how forgivingly each is read.

What has one meaning is accepted (`" Put "`, `"95.5"`, null for an optional field); what might
have two is refused with the form to use (`"95,5"`, `"03/04/2027"`, a rate of 5).
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Annotated, Any

import numpy as np
import pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, Tag, ValidationError
from pydantic_core import CoreSchema, InitErrorDetails, core_schema

from engine.schema.effort import unless_enough_errors
from engine.schema.errors import misspelt, quoted
from engine.schema.limits import MAX_FIXINGS, MAX_YEARS

_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d{2}-\d{2}([T ]\d{2}:\d{2}.*)?", re.ASCII)
_TIME_OF_DAY = re.compile(r"\d{2}:\d{2}(:\d{2})?", re.ASCII)
_OTHER_DATE = re.compile(r"\d{1,4}[/.-]\d{1,2}[/.-]\d{1,4}.*", re.ASCII)
_DAYS = re.compile(r"(\d+\.?\d*|\.\d+) ?d", re.ASCII | re.IGNORECASE)
_WITH_UNIT = re.compile(r"[\d.]+ ?[a-z]+", re.ASCII | re.IGNORECASE)
_TYPED_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-"})
_MAX_UNKNOWN = 20  # Unknown fields reported for one object: a heuristic limit on the reply's size.
_MAX_DIGITS = 30  # It is past every field's limit, and spares `int` a very long string.
MAX_VOLATILITY = 5
TRADING_DAYS = 252  # The market's convention for a year.


def faults(details: Mapping[str, str]) -> ValidationError:
    """Return an error that pydantic files under the named fields of the object being read."""
    lines = [
        InitErrorDetails(type="value_error", loc=(name,), input=None, ctx={"error": detail})
        for name, detail in details.items()
    ]
    return ValidationError.from_exception_data("request", lines)


class Terms(BaseModel):
    """Base of everything in a request: immutable, finite, and with no unknown fields."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _read(cls, data: Any, handler: pydantic.ValidatorFunctionWrapHandler) -> Any:
        return unless_enough_errors(data, lambda fields: handler(cls._known_fields(fields)))

    @classmethod
    def _known_fields(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = cls.__pydantic_fields__
        if not data.keys() <= known.keys():
            unknown = [str(name) for name in data if name not in known][:_MAX_UNKNOWN]
            names = [name.encode(errors="replace").decode() for name in unknown]
            listed = f"; the fields here are {', '.join(known)}"
            raise faults({n: "unknown field" + (misspelt(n, known) or listed) for n in names})
        return {name: value for name, value in data.items() if value is not None}


def read_number(value: Any) -> float:
    """Return a number or decimal text as a finite float, or raise `ValueError`."""
    if isinstance(value, str):
        text = value.strip().translate(_TYPED_SIGNS)
        if "," in text:
            raise ValueError(
                f"{quoted(value)} is ambiguous: a comma may mark decimals or thousands. "
                "Write a point for decimals and no separator, as in 1234.5"
            )
        if not _DECIMAL.fullmatch(text):
            raise ValueError(f"{quoted(value)} is not a number; write it as in 1234.5 or 0.05")
        value = text
    elif isinstance(value, bool | np.bool_) or not hasattr(value, "__float__"):
        raise ValueError(f"must be a number, not {quoted(value)}")
    try:
        number = float(value)
    except (OverflowError, TypeError):
        number = math.inf
    if not math.isfinite(number):
        raise ValueError("must be a finite number")
    return number


def _read_whole(value: Any) -> Any:
    if isinstance(value, str) and value.strip().isascii() and value.strip().isdigit():
        return int(value.strip().lstrip("0")[:_MAX_DIGITS] or "0")
    return value if type(value) is int else read_number(value)


def read_word(value: Any) -> Any:
    """Return text trimmed and in lower case, and any other value unchanged."""
    return value.strip().lower() if isinstance(value, str) else value


def _read_tag(value: Any) -> Any:
    if isinstance(value, dict) and isinstance(tag := value.get("type"), str):
        word = read_word(tag)
        return value if word == tag else {**value, "type": word}
    return value


def _read_flag(value: Any) -> bool:
    flag = {"true": True, "false": False}.get(read_word(value)) if isinstance(value, str) else value
    if not isinstance(flag, bool):
        raise ValueError(f"must be true or false, not {quoted(value)}")
    return flag


def _read_moment(value: Any) -> date:
    """Return a date, or a `datetime` if it has a time of day other than midnight."""
    text = value.strip() if isinstance(value, str) else ""
    if _ISO_DATE.fullmatch(text):
        value = datetime.fromisoformat(text)
    if isinstance(value, datetime):
        return value if value.time() != time() else value.date()
    if isinstance(value, date):
        return value
    fault = "is ambiguous: day or month may come first" if "/" in text else "is not an ISO date"
    raise ValueError(f"{quoted(value)} {fault}. Write a date as YYYY-MM-DD")


def day_of(moment: date) -> date:
    """Return the date without any time of day."""
    return moment.date() if isinstance(moment, datetime) else moment


def _read_time_of_day(value: Any) -> time:
    if isinstance(value, time) and not value.tzinfo:
        return value
    if not (isinstance(value, str) and _TIME_OF_DAY.fullmatch(value.strip())):
        raise ValueError(f'{quoted(value)} is not a time of day; write it as in "16:00"')
    return time.fromisoformat(value.strip())


def _read_time(value: Any) -> float | date:
    """Return a number of years or a date, or raise `ValueError`."""
    if isinstance(value, date) or (isinstance(value, str) and _OTHER_DATE.fullmatch(value.strip())):
        return _read_moment(value)
    if isinstance(value, str) and _WITH_UNIT.fullmatch(value.strip()):
        raise ValueError(
            f"{quoted(value)} is not a time; write a number of years (30 days is 0.0822), a date "
            'as YYYY-MM-DD, or for the horizon alone trading days, as in "10d"'
        )
    years = read_number(value)
    if abs(years) > MAX_YEARS:
        raise ValueError(
            f"{years:g} years is over the limit of {MAX_YEARS}; "
            "a time is a number of years or a date written YYYY-MM-DD"
        )
    return years


class TradingDays(float):
    """A horizon that was given in trading days. As a number it is years of 252 of them."""

    @property
    def days(self) -> float:
        return round(self * TRADING_DAYS, 9)


def _read_horizon(value: Any) -> float | date:
    if isinstance(value, str) and (days := _DAYS.fullmatch(value.strip())):
        _read_time(years := float(days[1]) / TRADING_DAYS)
        return TradingDays(years)
    return value if isinstance(value, TradingDays) else _read_time(value)


@dataclass(frozen=True)
class DecimalBelow:
    """An annotation that bounds the size of a figure that is often mistyped in percent."""

    limit: float

    def _check(self, value: float) -> float:
        if abs(value) < self.limit:
            return value
        hint = f": for {value:g}%, write {value / 100:g}" if abs(value) < 100 * self.limit else ""
        raise ValueError(f"must be a decimal under {self.limit:g} in size{hint}")

    def __get_pydantic_core_schema__(
        self, source: Any, handler: pydantic.GetCoreSchemaHandler
    ) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self._check, handler(source))

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, handler: pydantic.GetJsonSchemaHandler
    ) -> dict[str, Any]:
        bounded = {**handler(schema), "exclusiveMaximum": self.limit}
        return bounded if "minimum" in bounded else {**bounded, "exclusiveMinimum": -self.limit}


def by_shape(value: Any) -> str:
    """Return the tag of a list or a single value, so that a union of the two reports one error."""
    return "(list)" if isinstance(value, list | tuple | np.ndarray) else "(single)"


def by_object(value: Any) -> str:
    """Return the tag of an object or a single value, as `by_shape` does for a list."""
    return "(object)" if isinstance(value, dict | BaseModel) else "(single)"


def _time_text(value: float | date) -> float | str:
    return value.isoformat() if isinstance(value, date) else float(value)


AsNumber = BeforeValidator(read_number)
AsWhole = BeforeValidator(_read_whole)
AsWord = BeforeValidator(read_word)
AsTagged = BeforeValidator(_read_tag)

_YEARS = {"type": "number", "minimum": -MAX_YEARS, "maximum": MAX_YEARS, "description": "Years"}
_DATE = {"type": "string", "format": "date"}
_MOMENT = {"type": "string", "format": "date-time"}
_IN_DAYS = {"type": "string", "pattern": r"^[0-9]+(\.[0-9]+)?d$", "description": "Trading days"}

Number = Annotated[float, Field(ge=-1e30, le=1e30), AsNumber]
Amount = Annotated[float, Field(ge=-1e15, le=1e15), AsNumber]
Price = Annotated[float, Field(ge=1e-12, le=1e15), AsNumber]
Strike = Annotated[float, Field(ge=0, le=1e15), AsNumber]
Coefficient = Annotated[float, Field(ge=-1, le=1), AsNumber]
Rate = Annotated[float, AsNumber, DecimalBelow(1)]
Volatility = Annotated[float, Field(ge=0), AsNumber, DecimalBelow(MAX_VOLATILITY)]
Flag = Annotated[bool, BeforeValidator(_read_flag)]
Name = Annotated[str, Field(min_length=1, max_length=256)]
AssetId = Annotated[Name, AfterValidator(lambda name: unicodedata.normalize("NFC", name))]
"""An asset's or a currency's id. An accent is the same whether or not it is a separate mark."""
Date = Annotated[date, BeforeValidator(lambda value: day_of(_read_moment(value)))]
Moment = Annotated[
    date,
    pydantic.PlainValidator(_read_moment),
    pydantic.PlainSerializer(_time_text, when_used="json"),
    pydantic.WithJsonSchema({"anyOf": [_DATE, _MOMENT]}),
]
TimeOfDay = Annotated[
    time,
    BeforeValidator(_read_time_of_day),
    pydantic.WithJsonSchema(
        {"type": "string", "pattern": "^([01][0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9])?$"}
    ),
]
Time = Annotated[
    float | date,
    pydantic.PlainValidator(_read_time),
    pydantic.PlainSerializer(_time_text),
    pydantic.WithJsonSchema({"anyOf": [_YEARS, _DATE, _MOMENT]}),
]
Horizon = Annotated[
    float | date,
    pydantic.PlainValidator(_read_horizon),
    pydantic.PlainSerializer(_time_text),
    pydantic.WithJsonSchema({"anyOf": [_YEARS, _DATE, _MOMENT, _IN_DAYS]}),
]
Schedule = Annotated[
    Annotated[int, Field(ge=0, le=MAX_FIXINGS), AsWhole, Tag("(single)")]
    | Annotated[list[Time], Field(max_length=MAX_FIXINGS), Tag("(list)")],
    pydantic.Discriminator(by_shape),
]
"""A count of dates evenly spaced in (0, maturity], or a list of times."""


def schedule_length(schedule: int | list[Any]) -> int:
    return schedule if isinstance(schedule, int) else len(schedule)
