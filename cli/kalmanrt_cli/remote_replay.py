"""Joining the log reader to the client, neither of which may import the other."""

import json

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import Outputs, blank_outputs
from kalmanrt.errors import LogError
from kalmanrt.logs.block import Block
from kalmanrt.logs.reader import Log
from kalmanrt.logs.replay import Refusals
from kalmanrt_client import Client, Reading, RefusedError
from kalmanrt_client.address import describe


def served_description(url: str) -> Description:
    return Description.from_json(json.dumps(describe(url)), url)


def stream_log(url: str, model: Description, log: Log) -> tuple[Block, Outputs]:
    """The whole log and its estimates. Its tracks go one after another, each on a connection of its own."""
    block = log.whole()
    outputs = blank_outputs(model, len(block.lines), np.dtype(model.precision))
    refusals = Refusals(log)
    for rows in block.rows_by_track():
        readings = [
            Reading(dict(zip(model.input_names, values, strict=True)), time)
            for values, time in zip(block.values[rows].tolist(), block.times[rows].tolist(), strict=True)
        ]
        with Client(url) as client:
            results = client.step_many(readings)
        for row, result in zip(rows, results, strict=True):
            if isinstance(result, RefusedError):
                if result.code != "result_not_finite":
                    raise LogError(f"{log.path}, line {block.lines[row]}: {result}")
                refusals.add(block.lines[row])
            elif result.mean is not None:
                outputs.mean[row] = result.mean
                if outputs.covariance is not None:
                    outputs.covariance[row] = result.covariance
    refusals.finish()
    return block, outputs
