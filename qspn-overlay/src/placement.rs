//! Which child of a g-node gets each replica of a key: weighted rendezvous hashing.
//!
//! Each child draws a number from the key, and the least wins. So a child that comes or goes takes or leaves only its
//! own share. All routers have to agree, on any processor, so there is no floating point.

use qspn_hier::{Level, Position};

/// How many holders a key has.
#[doc(hidden)]
pub const REPLICAS: usize = 3;
/// A bit for each replica.
#[doc(hidden)]
pub const ALL_REPLICAS: u8 = (1 << REPLICAS) - 1;

/// A child, and how many real nodes it has.
pub(crate) type Child = (Position, u32);

/// The finaliser of SplitMix64.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

/// A child's place in the order for one replica: the least is first.
pub(crate) fn rank(key: u64, replica: u8, level: Level, (position, nodes): Child) -> (u64, Position) {
    let salt = u64::from(replica) << 40 | u64::from(level) << 32 | u64::from(u32::from(position));
    let uniform = mix(key ^ mix(salt)) >> 33;
    // Close to -ln(1 - u), for u = uniform / 2^31. The least of such numbers, each divided by a weight, falls to each
    // child in proportion to that weight.
    let exponential = (uniform << 32) / ((1 << 32) - uniform);
    ((exponential << 24) / u64::from(nodes.max(1)), position)
}

/// The child for each of the replicas in `together`. One gets no more replicas than it has nodes while another has
/// room, so the holders differ if they can.
pub(crate) fn assign(key: u64, together: u8, level: Level, children: &[Child]) -> [Option<Position>; REPLICAS] {
    let mut chosen = [None; REPLICAS];
    for replica in (0..REPLICAS).filter(|replica| together >> replica & 1 == 1) {
        let is_full = |&(position, nodes): &Child| replicas_at(&chosen, position).count_ones() >= nodes;
        let best = children.iter().min_by_key(|child| (is_full(child), rank(key, replica as u8, level, **child)));
        chosen[replica] = best.map(|child| child.0);
    }
    chosen
}

/// A bit for each replica that this child has got.
pub(crate) fn replicas_at(chosen: &[Option<Position>; REPLICAS], position: Position) -> u8 {
    (0..REPLICAS).filter(|&replica| chosen[replica] == Some(position)).map(|replica| 1 << replica).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn children(sizes: &[u32]) -> Vec<Child> {
        (0..).map(Position::from).zip(sizes.iter().copied()).collect()
    }

    #[test]
    fn each_child_gets_keys_in_proportion_to_its_size() {
        let (sizes, mut counts) = ([1, 4, 15, 80], [0; 4]);
        for key in 0..100_000 {
            counts[u32::from(assign(key, 1, 2, &children(&sizes))[0].unwrap()) as usize] += 1;
        }
        for (count, size) in counts.into_iter().zip(sizes) {
            assert!((750 * size..1100 * size).contains(&count), "{counts:?}");
        }
    }

    #[test]
    fn replicas_share_a_node_only_if_there_are_too_few() {
        for key in 0..1000 {
            let held = |sizes: &[u32]| {
                let chosen = assign(key, ALL_REPLICAS, 0, &children(sizes));
                Vec::from_iter(children(sizes).iter().map(|child| replicas_at(&chosen, child.0).count_ones()))
            };
            assert_eq!((held(&[1, 1, 1]), held(&[2, 1]), held(&[1])), (vec![1, 1, 1], vec![2, 1], vec![3]));
            assert!(!held(&[1, 1]).contains(&0));
        }
    }

    #[test]
    fn a_child_that_goes_leaves_the_others_their_keys() {
        for key in 0..1000 {
            let [before, after] = [&[3, 9, 5, 7][..], &[3, 9, 5]].map(|sizes| assign(key, 1, 1, &children(sizes))[0]);
            assert!(before == after || before == Some(3.into()));
        }
    }

    /// Every release has to place keys alike.
    #[test]
    fn the_order_is_fixed() {
        assert_eq!(rank(0x0123_4567_89ab_cdef, 2, 1, (77.into(), 12)).0, 357_553_626_852_010);
    }
}
