const SLICE_BYTES = 1024;

/**
 * Gives a function that writes to `target` at the proxy's rate and after its latency. It takes all
 * that it is given, as a router with a huge buffer does. `null` ends the stream.
 */
export function throttled(target, proxy) {
  const queue = [];
  let freeAt = 0;

  function next() {
    setTimeout(() => {
      while (queue.length && queue[0].at <= performance.now()) deliver(queue.shift().slice);
      if (queue.length && !target.destroyed) next();
    }, queue[0].at - performance.now());
  }

  const deliver = (slice) => (slice ? target.write(slice) : target.end());

  function enqueue(slice) {
    const ms = (1000 * (slice?.length ?? 0)) / proxy.bytesPerSecond;
    freeAt = Math.max(freeAt, performance.now()) + ms;
    if (queue.push({ slice, at: freeAt + proxy.latencyMs }) === 1) next();
  }

  return (chunk) => {
    const unhindered = proxy.bytesPerSecond === Infinity && !proxy.latencyMs && !queue.length;
    if (unhindered) deliver(chunk);
    else if (!chunk) enqueue(null);
    else
      for (let at = 0; at < chunk.length; at += SLICE_BYTES)
        enqueue(chunk.subarray(at, at + SLICE_BYTES));
  };
}
