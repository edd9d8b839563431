"""`[ebas]`: who measured, where and with what. docs/delivery.md explains each key."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from tofstream.analysis.vocabulary.settings import Finite, Section

# Wide enough for any station, and narrow enough to show up Pa, kPa or °C.
PRESSURE_LIMITS_HPA = (300.0, 1100.0)
TEMPERATURE_LIMITS_K = (180.0, 340.0)


def _number_or_trace(limits: tuple[float, float], unit: str) -> BeforeValidator:
    def checked(given: object) -> object:
        if isinstance(given, str) and re.fullmatch(r"\s*-?\d+\.?\d*\s*", given):
            given = float(given)
        if isinstance(given, int | float) and not limits[0] <= given <= limits[1]:
            raise ValueError(f"give {unit}, from {limits[0]:g} to {limits[1]:g}, or the name of a trace")
        return given

    return BeforeValidator(checked)


def _not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("it is empty; fill it in, or leave it out")
    return text


Text = Annotated[str, AfterValidator(_not_blank)]


class Organisation(Section):
    """In the order in which EBAS writes them."""

    name: Text
    acronym: str = ""
    unit: str = ""
    address: str = ""
    address_2: str = ""
    zip_code: str = ""
    city: str = ""
    country: str = ""


class Person(Section):
    last_name: Text
    first_name: Text
    email: str = ""
    orcid: str = ""
    organisation: Organisation | None = None  # if it is not the station's


class EbasSettings(Section):
    """Nothing is required here, since `like` may give it; an export lists what is missing."""

    like: Text | None = None
    pressure: Annotated[float | Text | None, _number_or_trace(PRESSURE_LIMITS_HPA, "hPa")] = None
    temperature: Annotated[float | Text | None, _number_or_trace(TEMPERATURE_LIMITS_K, "K")] = None

    originators: tuple[Person, ...] = ()
    submitters: tuple[Person, ...] = ()
    organisation: Organisation | None = None
    projects: tuple[Text, ...] = ()

    station_code: Text | None = None
    platform_code: Text | None = None
    station_name: Text | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None  # degrees north
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None  # degrees east
    altitude: Finite | None = None  # m above the sea
    height: Finite | None = None  # m above the ground
    laboratory_code: Text | None = None
    instrument_name: Text | None = None
    instrument_manufacturer: Text | None = None
    instrument_model: Text | None = None
    instrument_serial_number: Text | None = None
    method_ref: Text | None = None
    matrix: Literal["pm1_non_refractory", "pm25_non_refractory"] | None = None
    inlet_type: Text | None = None
    inlet_description: Text | None = None
    acknowledgement: Text | None = None
    more: dict[str, str] = Field(default_factory=dict)  # further lines of the header, by their EBAS name

    version: Annotated[int, Field(ge=1)] = 1
    version_description: Text | None = None
    comment: Text | None = None
