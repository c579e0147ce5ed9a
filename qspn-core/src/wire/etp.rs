use std::sync::Arc;

use qspn_hier::{ArcId, Coordinate, Cost, Fingerprint, Hop, IdentityId, Level, Plan, Summary, is_ascending};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error, ser::SerializeSeq};
use smallvec::SmallVec;

use super::{Frame, tagged::open_list};

/// A way from an identity to a g-node, which is the last hop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub hops: Box<[Hop]>,
    pub cost: Cost,
    /// The destination, as seen along this path.
    pub summary: Summary,
}

impl Path {
    pub const MAX_HOPS: usize = 1024;
}

/// An extended tracer packet: the sender's best paths, all of them or those that changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Etp {
    pub from: IdentityId,
    /// What it does not list is withdrawn.
    pub full: bool,
    /// It continues in the sender's next ETP.
    pub more: bool,
    /// The sender's own g-nodes.
    pub own: Vec<(Level, Summary)>,
    #[serde(serialize_with = "write_paths", deserialize_with = "read_paths")]
    pub paths: Vec<Arc<Path>>,
    pub withdrawn: Vec<Coordinate>,
    /// The cause of these changes, so that nobody tries other paths over the same arcs.
    pub dead: Vec<ArcId>,
}

/// Asks an identity for a full ETP.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EtpRequest {
    pub to: IdentityId,
}

impl Etp {
    pub(crate) fn new(from: IdentityId, full: bool) -> Self {
        Self { from, full, more: false, own: vec![], paths: vec![], withdrawn: vec![], dead: vec![] }
    }

    pub(super) fn fits(&self, plan: &Plan) -> bool {
        let exists = |gnode: Coordinate| plan.allows(gnode.level(), gnode.position());
        self.paths.iter().all(|path| path.hops.iter().all(|hop| exists(hop.gnode)))
    }

    /// Splits into ETPs of about a frame each. Sorted paths share their first hops, which are then sent once.
    pub(crate) fn into_parts(mut self) -> Vec<Self> {
        const FIXED: usize = 32;
        const PATH: usize = 24;
        const HOP: usize = 8;
        const ITEM: usize = 5;
        self.paths.sort_unstable_by(|a, b| a.hops.cmp(&b.hops));
        let paths = std::mem::take(&mut self.paths);
        let mut size = FIXED + PATH * self.own.len() + ITEM * (self.withdrawn.len() + self.dead.len());
        let mut parts = Vec::new();
        for path in paths {
            let weight = |previous: Option<&Arc<Path>>| PATH + HOP * (path.hops.len() - shared(previous, &path));
            if size + weight(self.paths.last()) > Frame::ROOM {
                let next = Self::new(self.from, self.full);
                parts.push(Self { more: true, ..std::mem::replace(&mut self, next) });
                size = FIXED;
            }
            size += weight(self.paths.last());
            self.paths.push(path);
        }
        parts.push(self);
        parts
    }
}

fn shared(previous: Option<&Arc<Path>>, path: &Path) -> usize {
    previous.map_or(0, |previous| previous.hops.iter().zip(&path.hops).take_while(|(a, b)| a == b).count())
}

#[derive(Serialize, Deserialize)]
struct Entry {
    /// How many first hops are those of the path before.
    shared: usize,
    /// The other hops: a coordinate and an arc each.
    hops: SmallVec<[u32; 16]>,
    cost: Cost,
    eldership: u32,
    id: IdentityId,
    nodes: u32,
}

fn write_paths<S: Serializer>(paths: &[Arc<Path>], serializer: S) -> Result<S::Ok, S::Error> {
    let mut list = serializer.serialize_seq(Some(paths.len()))?;
    let mut previous = None;
    for path in paths {
        let shared = shared(previous.replace(path), path);
        let hops = path.hops[shared..].iter().flat_map(|hop| [hop.gnode.into(), hop.arc.0]).collect();
        let Summary { fingerprint: Fingerprint { eldership, id }, nodes } = path.summary;
        list.serialize_element(&Entry { shared, hops, cost: path.cost, eldership, id, nodes })?;
    }
    list.end()
}

fn read_paths<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Arc<Path>>, D::Error> {
    // Shared hops cost the sender nothing, so their total needs a limit of its own.
    const MAX_TOTAL_HOPS: usize = 64 * Path::MAX_HOPS;
    let entries: Vec<Entry> = open_list(deserializer)?;
    let (mut paths, mut total) = (Vec::<Arc<Path>>::with_capacity(entries.len()), 0);
    for Entry { shared, hops, cost, eldership, id, nodes } in entries {
        let before = paths.last().map_or(&[][..], |path| &path.hops);
        let start = before.get(..shared).ok_or_else(|| D::Error::custom("shares hops that do not exist"))?;
        let (pairs, odd) = hops.as_chunks::<2>();
        let rest = pairs.iter().map(|&[gnode, arc]| Hop { gnode: gnode.into(), arc: ArcId(arc) });
        let hops: Box<[Hop]> = start.iter().copied().chain(rest).collect();
        total += hops.len();
        let sized = (1..=Path::MAX_HOPS).contains(&hops.len()) && total <= MAX_TOTAL_HOPS;
        if !odd.is_empty() || !sized || !is_ascending(&hops) {
            return Err(D::Error::custom("not a path"));
        }
        paths.push(Arc::new(Path {
            hops,
            cost,
            summary: Summary { fingerprint: Fingerprint { eldership, id }, nodes },
        }));
    }
    Ok(paths)
}
