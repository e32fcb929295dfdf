// The two binary bodies of api/map/data.py. A feature's id is the segment's row.

const DEGREES_PER_UNIT = 1e-6;
const TIME_BYTES = 8;

/** GeoJSON features by row, null for a segment with no geometry. */
export function readGeometry(buffer, size) {
  const words = new Int32Array(buffer);
  let [next, lon, lat] = [2 * size, 0, 0];
  const readPoint = () => {
    lon += words[next++];
    lat += words[next++];
    return [lon * DEGREES_PER_UNIT, lat * DEGREES_PER_UNIT];
  };
  return Array.from({ length: size }, (_, row) => {
    const points = Array.from({ length: words[row] }, readPoint);
    if (!points.length) return null;
    const geometry =
      points.length > 1
        ? { type: "LineString", coordinates: points }
        : { type: "Point", coordinates: points[0] };
    return { type: "Feature", id: row, geometry, properties: { rank: words[size + row] } };
  });
}

/** For each segment: its speed in percent of free flow and of typical, and whether reported and live. */
export function readSpeeds(buffer) {
  const size = (buffer.byteLength - TIME_BYTES) / 3;
  const run = (index) => new Uint8Array(buffer, TIME_BYTES + index * size, size);
  const time = new Date(new DataView(buffer).getFloat64(0, true));
  const flag = (bit) => run(2).map((flags) => (flags >> bit) & 1);
  return { time, freeFlow: run(0), typical: run(1), reported: flag(0), live: flag(1) };
}
