// A trace is one model on one track: { name, shade, time, states, ellipses }.
//
// Each state is { name, unit, turn, mean, std, truth, seen }. Those four are as long as `time`, with null for absent.
// Each ellipse is { mean, covariance }, the latest last. Only a live trace has them.

export const shadeOf = (trace) => `model-${trace.shade % 8}`;
export const stateOf = (trace, name) => trace.states.find((state) => state.name === name);
export const isKnown = (value) => value != null;
export const labelOf = ({ name, unit }) => (unit ? `${name}, ${unit}` : name);
