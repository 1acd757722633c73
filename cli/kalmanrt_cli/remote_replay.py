"""Joining the log reader to the client, neither of which may import the other."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import blank_outputs
from kalmanrt.errors import LogError
from kalmanrt.fleet import Estimates
from kalmanrt_client import Client, Estimate, Reading, RefusedError
from kalmanrt_client.address import describe
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.running.replay import RESTARTED, Refusals
from kalmanrt_logs.running.summary import Summary

_ROWS_AT_ONCE = 1024


def served_description(url: str) -> Description:
    return Description.from_json(json.dumps(describe(url)), url)


def readings_of(rows: Block, model: Description) -> list[Reading]:
    pairs = zip(rows.values.tolist(), rows.times.tolist(), strict=True)
    return [Reading(dict(zip(model.input_names, values, strict=True)), time) for values, time in pairs]


def stream_log(
    url: str, model: Description, log: Log, report: Callable[[float], None] = lambda share: None
) -> tuple[Block, Estimates]:
    """The whole log and its estimates. Its tracks go one after another, each on a connection of its own."""
    block = log.whole()
    found = Estimates.of(model, blank_outputs(model, len(block.lines), np.dtype(model.precision)))
    refusals = Refusals(log)
    for done, (row, result) in enumerate(_results(url, model, block)):
        if isinstance(result, RefusedError):
            if result.code not in ("result_not_finite", "wild_reading"):
                raise LogError(f"{log.path}, line {block.lines[row]}: {result}")
            refusals.add(block.lines[row])
            found.refused[row] = True
        else:
            _put(found, row, result)
        if done % _ROWS_AT_ONCE == 0:
            report(done / len(block.lines))
    refusals.finish()
    (summary := Summary(log, model)).add(block, found)
    for line in summary.warnings():
        log.warn(line)
    return block, found


def follow_log(url: str, model: Description, log: Log) -> Iterator[tuple[Block, Estimates]]:
    """A row at a time, as each arrives. A bad row has no estimate, and does not end the run."""
    with ExitStack() as stack:
        clients: defaultdict[int, Client] = defaultdict(lambda: stack.enter_context(Client(url)))
        for row, fault in log.one_by_one():
            found = Estimates.of(model, blank_outputs(model, 1, np.dtype(model.precision)))
            try:
                if fault:
                    raise fault
                _put(found, 0, result := clients[row.tracks.item()].step_many(readings_of(row, model))[0])
                if result.restarted:  # type: ignore[union-attr]
                    log.warn(f"{log.path}, line {row.lines[0]}: {RESTARTED}")
            except (LogError, RefusedError) as error:
                log.warn(str(fault or f"{log.path}, line {row.lines[0]}: {error}"))
            yield row, found


def _put(found: Estimates, row: int, result: Estimate | RefusedError) -> None:
    if isinstance(result, RefusedError):
        raise result
    found.restarted[row], found.healthy[row] = result.restarted, result.healthy
    if result.mean is not None:
        found.mean[row] = result.mean
        if found.covariance is not None:
            found.covariance[row] = result.covariance
        for name, value in result.outputs.items():
            found.outputs[name][row] = value


def _results(url: str, model: Description, block: Block) -> Iterator[tuple[int, Estimate | RefusedError]]:
    for rows in block.rows_by_track():
        with Client(url) as client:
            for part in np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
                yield from zip(part, client.step_many(readings_of(block.take(part), model)), strict=True)
