"""The shapes of the HTTP messages, for the OpenAPI pages. `protocol` does the checking, for the socket too."""

from typing import Any

from pydantic import BaseModel, Field, TypeAdapter

from kalmanrt.description import StateLayout


class Quantity(BaseModel):
    name: str
    unit: str
    angle: bool
    rotation: bool = Field(default=False, description="There only for a unit quaternion's w, x, y and z.")


class Reading(BaseModel):
    values: dict[str, float | None] = Field(description="Observations and controls. null is absent.")
    time: float | None = Field(default=None, description="In seconds.")
    seq: int | None = Field(default=None, ge=1, description="Counts the track's readings, so none is applied twice.")
    insist: bool = Field(default=False, description="Start the track afresh, if it would refuse this reading.")
    reset: dict[str, list[float | None]] | None = Field(
        default=None, description="[value, std] for some states, applied first."
    )


class Estimate(BaseModel):
    track: str | None = Field(description="null for a socket's private track.")
    seq: int = Field(description="The count of the track's readings so far.")
    time: float | None = Field(description="Of the track's latest reading.")
    mean: list[float] | None = Field(description="null until the track has started.")
    covariance: list[list[float]] | None = Field(description="Row by row. null if the filter has none.")
    outputs: dict[str, float] | None = Field(default=None, description="There only if the system file has some.")
    healthy: bool = Field(default=True, description="There only while the covariance is not to be believed.")
    restarted: bool = Field(default=False, description="There only if the track started afresh with this reading.")
    saved: int = Field(description="The highest seq that would survive a crash.")


class Error(BaseModel):
    code: str = Field(description="The cause, for programs.")
    message: str = Field(description="The cause, for people.")
    expected: int | None = Field(default=None, description="The next seq, for `duplicate` and `gap`.")


class Refusal(BaseModel):
    track: str | None = None
    seq: int | None = None
    error: Error


class ModelDescription(BaseModel):
    format: int
    name: str
    identity: str = Field(description="The SHA-256 of its ONNX file.")
    engine: str = Field(description="native or onnxruntime")
    filter: str
    dt: float = Field(description="The usual seconds between readings.")
    states: list[Quantity]
    observations: list[Quantity]
    controls: list[Quantity]
    covariance: bool
    precision: str
    state_layout: StateLayout
    system: str = Field(description="The text of its system file.")
    observation_std: list[float]
    errors: list[Quantity] = Field(default=[], description="The covariance's axes, in format 2.")
    outputs: list[Quantity] = []
    takes_start_std: bool = False
    origin: list[float] = Field(default=[], description="Of its positions, if it has one: latitude, longitude, height.")
    turns: list[float] = Field(default=[], description="A full turn of each state, if some angle is not in radians.")


class TrackList(BaseModel):
    tracks: list[str]
    count: int = Field(description="Of all that are in memory.")
    incompatible: list[str] | None = Field(
        default=None, description="With a store: those that this model cannot go on with."
    )


class Readiness(BaseModel):
    status: str = Field(description="ready or unavailable")
    store: str = Field(description="none, up or down")
    fault: str | None = Field(description="Why the store is down.")
    last_loss: str | None = Field(description="The last time that the store lost records: what happened.")
    unsaved_tracks: int


class LogTrack(BaseModel):
    name: str
    rows: list[int] = Field(description="Places in the lists of rows, in the order of their times.")


class ReadLog(BaseModel):
    """From `leads` on, each list has an entry for each row. null is absent."""

    warnings: list[str]
    header: list[str] = Field(description="That of the estimates file.")
    tracks: list[LogTrack]
    leads: list[str] = Field(description="How the row begins in the estimates file.")
    lines: list[int]
    times: list[float | None]
    values: list[list[float | None]] = Field(description="The observations, then the controls.")
    seen: list[list[float | None]] = Field(description="Where the reading alone puts each state.")
    truth: list[list[float | None]]


LOG_BODY = {"requestBody": {"required": True, "content": {"text/csv": {"schema": {"type": "string"}}}}}


def readings_body() -> dict[str, Any]:
    one = TypeAdapter(Reading).json_schema()
    schema = {"anyOf": [one, {"type": "array", "items": one}]}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}
