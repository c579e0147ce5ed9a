//! How many packets each interface has carried.
//!
//! They come from /proc, which the kernel fills without sleeping. Netlink would wait for a lock that the whole host
//! shares, and /sys may show another namespace.

use std::{fs::File, io, os::unix::fs::FileExt};

/// The kernel gives a page at a read.
const CHUNK: usize = 4096;
/// A 32-bit counter that went back has wrapped if that makes its growth less than this. Otherwise it was reset.
const LARGEST_WRAPPED_GROWTH: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketCount {
    pub packets: u64,
    pub bytes: u64,
}

impl PacketCount {
    /// What was counted between two readings.
    pub fn since(self, before: Self) -> Self {
        let growth = |now: u64, before: u64| {
            let wrapped = || Some((1u64 << 32).checked_sub(before)? + now).filter(|&it| it < LARGEST_WRAPPED_GROWTH);
            now.checked_sub(before).or_else(wrapped).unwrap_or(now)
        };
        Self { packets: growth(self.packets, before.packets), bytes: growth(self.bytes, before.bytes) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InterfaceCounts {
    pub sent: PacketCount,
    pub received: PacketCount,
}

impl InterfaceCounts {
    /// A row has eight numbers for each direction, received first. Each eight start with the bytes and the packets.
    pub fn parse(row: &str) -> Option<Self> {
        let mut columns = row.split_ascii_whitespace();
        let mut after = |skipped| {
            let bytes = columns.nth(skipped)?.parse().ok()?;
            Some(PacketCount { bytes, packets: columns.next()?.parse().ok()? })
        };
        Some(Self { received: after(0)?, sent: after(6)? })
    }
}

/// It stays open, since opening costs more than reading.
#[derive(Default)]
pub struct CounterFile {
    file: Option<File>,
    text: Vec<u8>,
}

impl CounterFile {
    pub const PATH: &str = "/proc/thread-self/net/dev";

    /// Gives `take` each interface's name and the rest of its row, for as long as it returns true.
    pub fn read(&mut self, take: &mut dyn FnMut(&str, &str) -> bool) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(File::open(Self::PATH)?),
        };
        // A read may end inside a row. That part is kept at the buffer's start.
        let (mut offset, mut kept) = (0, 0);
        loop {
            self.text.resize(kept + CHUNK, 0);
            let length = file.read_at(&mut self.text[kept..], offset)?;
            let text = &self.text[..kept + length];
            let whole = text.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
            let rows = String::from_utf8_lossy(&text[..whole]);
            let mut rows = rows.lines().filter_map(|line| line.split_once(':'));
            if length == 0 || !rows.all(|(name, row)| take(name.trim_ascii_start(), row)) {
                return Ok(());
            }
            self.text.copy_within(whole..kept + length, 0);
            (offset, kept) = (offset + length as u64, kept + length - whole);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use rustix::fs::{MemfdFlags, memfd_create};

    use super::*;

    #[test]
    fn a_counter_that_goes_back_has_wrapped_or_was_reset() {
        let growth = |before, now| {
            PacketCount { packets: now, bytes: 0 }.since(PacketCount { packets: before, bytes: 0 }).packets
        };
        assert_eq!([growth(5, 12), growth(1 << 40, (1 << 40) + 3)], [7, 3]);
        assert_eq!(growth(u32::MAX as u64 - 1, 5), 7);
        assert_eq!([growth(9000, 5), growth(1 << 40, 5), growth(u64::MAX, 0)], [5, 5, 0]);
    }

    #[test]
    fn every_row_of_a_long_file_is_read_each_time() {
        let mut file = File::from(memfd_create("dev", MemfdFlags::CLOEXEC).unwrap());
        file.write_all(b"Inter-|   Receive\n face |bytes    packets\n\xff\xfe: 1 2\n").unwrap();
        for number in 0..500 {
            writeln!(file, "  e{number}:{number} 2 0 0 0 0 0 9     3   {number} 0 0 0 0 0 0").unwrap();
        }
        let mut counters = CounterFile { file: Some(file), text: Vec::new() };
        let expected = Vec::from_iter((0..500).map(|number| {
            let sent = PacketCount { packets: number, bytes: 3 };
            (format!("e{number}"), InterfaceCounts { sent, received: PacketCount { packets: 2, bytes: number } })
        }));
        for _ in 0..2 {
            let mut found = Vec::new();
            let mut take = |name: &str, row: &str| {
                found.extend(InterfaceCounts::parse(row).map(|counts| (name.to_owned(), counts)));
                true
            };
            counters.read(&mut take).unwrap();
            assert_eq!(found, expected);
        }
    }
}
