// Places routers so that their distances on the map match their distances in hops, by stochastic gradient descent on
// the stress (Zheng, Pawar and Goodman, 2018). Routers with a location stay there.

/** About so many pairs of routers are pulled in each round, which keeps a phone responsive. */
const MOST_PAIRS = 1e6;

/** @type {(neighbours: number[][], start: number) => Uint16Array} Zero for the start, and where no way leads. */
const hopsFrom = (neighbours, start) => {
  const hops = new Uint16Array(neighbours.length), queue = [start];
  for (const here of queue) {
    for (const next of neighbours[here]) {
      if (!hops[next] && next !== start) hops[queue[queue.push(next) - 1]] = hops[here] + 1;
    }
  }
  return hops;
};

/**
 * The locations on a plane, in which a typical hop has the length 1. Empty unless two of them differ.
 * @type {(routers: Router[], neighbours: number[][]) => (Point | null)[]}
 */
const project = (routers, neighbours) => {
  const first = routers.find(router => router.location)?.location;
  const places = routers.map(({ location }) => first && location ? {
    x: ((location.longitude - first.longitude + 540) % 360 - 180) * Math.cos(first.latitude * Math.PI / 180),
    y: first.latitude - location.latitude,
  } : null);
  const lengths = places.flatMap((place, index) => place ? [{ place, index }] : []).slice(0, 50).flatMap(({ place, index }) => {
    const hops = hopsFrom(neighbours, index);
    return places.map((other, at) => other ? Math.hypot(other.x - place.x, other.y - place.y) / (hops[at] || 1) : 0);
  }).filter(length => length > 1e-9).sort((a, b) => a - b);
  const unit = lengths[lengths.length >> 1];
  return unit ? places.map(place => place && { x: place.x / unit, y: place.y / unit }) : [];
};

/** @type {(neighbours: number[][], pinned: (Point | null)[]) => Point[]} The same mesh always gets the same places. */
const layOut = (neighbours, pinned) => {
  let seed = 1;
  const random = () => (seed = seed * 48271 % 2147483647) / 2147483647;
  const count = neighbours.length, x = Float64Array.from(neighbours, random), y = Float64Array.from(neighbours, random);
  // Routers on one mast stand a little apart.
  pinned.forEach((place, at) => place && ([x[at], y[at]] = [place.x + x[at] / 8, place.y + y[at] / 8]));
  const free = Uint8Array.from(neighbours, (_, at) => pinned[at] ? 0 : 1);
  /** @type {(a: number, b: number, hops: number, rate: number) => void} */
  const pull = (a, b, hops, rate) => {
    const dx = x[a] - x[b], dy = y[a] - y[b], length = Math.sqrt(dx * dx + dy * dy) || 1e-6;
    const step = Math.min(rate / (hops * hops), 1) * (length - hops) / length / (free[a] + free[b] || 1);
    x[a] -= free[a] * step * dx;
    y[a] -= free[a] * step * dy;
    x[b] += free[b] * step * dx;
    y[b] += free[b] * step * dy;
  };
  /** @type {<T>(items: T[]) => T[]} */
  const shuffled = items => items.map(item => ({ item, rank: random() })).sort((a, b) => a.rank - b.rank).map(it => it.item);
  const all = [...neighbours.keys()];
  const sources = shuffled(all).slice(0, MOST_PAIRS / count).map(at => ({ at, hops: hopsFrom(neighbours, at) }));
  const widest = sources.reduce((most, { hops }) => hops.reduce((a, b) => Math.max(a, b), most), 1);
  const rounds = count < 300 ? 60 : 15;
  for (let round = 0; round < rounds; round++) {
    const rate = widest ** 2 * (0.02 / widest ** 2) ** (round / (rounds - 1)), order = shuffled(all);
    for (const { at, hops } of shuffled(sources)) {
      for (const other of order) if (other !== at) pull(at, other, hops[other] || widest / 2 + 1, rate);
    }
    if (sources.length < count) for (const at of order) for (const other of neighbours[at]) pull(at, other, 1, rate);
  }
  return all.map(at => ({ x: x[at], y: y[at] }));
};
