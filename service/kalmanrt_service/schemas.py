"""The shapes of the HTTP messages, for the OpenAPI pages. `protocol` does the checking, for the socket too."""

from typing import Any

from pydantic import BaseModel, Field, TypeAdapter

from kalmanrt.description import Quantity, StateLayout


class Reading(BaseModel):
    values: dict[str, float | None] = Field(description="Observations and controls. null is absent.")
    time: float | None = Field(default=None, description="In seconds.")
    seq: int | None = Field(default=None, ge=1, description="Counts the track's readings, so none is applied twice.")


class Estimate(BaseModel):
    track: str | None
    seq: int
    time: float | None
    mean: list[float] | None = Field(description="null until the track has started.")
    covariance: list[list[float]] | None
    saved: int = Field(description="The highest seq that would survive a crash.")


class Error(BaseModel):
    code: str
    message: str
    expected: int | None = Field(default=None, description="The next seq, for `duplicate` and `gap`.")


class Refusal(BaseModel):
    track: str | None = None
    seq: int | None = None
    error: Error


class ModelDescription(BaseModel):
    format: int
    name: str
    identity: str
    filter: str
    dt: float
    states: list[Quantity]
    observations: list[Quantity]
    controls: list[Quantity]
    covariance: bool
    precision: str
    state_layout: StateLayout
    system: str
    observation_std: list[float]


def readings_body() -> dict[str, Any]:
    one = TypeAdapter(Reading).json_schema()
    schema = {"anyOf": [one, {"type": "array", "items": one}]}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}
