//! Reads the filter table of the older iptables, which tells nobody of its changes.

use std::{fs, io, os::fd::AsRawFd, path::Path};

use socket2::{Domain, Socket, Type};

use crate::netlink::message::{IpFamily, word};

/// `IPT_SO_GET_INFO` and `IPT_SO_GET_ENTRIES`, and the same for IPv6.
const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
/// The size of `struct ipt_getinfo`, and the places in it of the forward chain's first rule, its policy, and the size.
const INFO: usize = 84;
const FIRST_RULE: usize = 44;
const POLICY: usize = 64;
const SIZE: usize = 80;
/// The size of a table's name, and of a target's header.
const NAME: usize = 32;
/// `NF_DROP`, as a standard target has it.
const DROP: u32 = u32::MAX;

pub struct FilterTable {
    /// The table's layout. It changes with nearly any rule, and not with the counters.
    pub layout: Vec<u8>,
    pub drops_by_default: bool,
    pub has_forward_rules: bool,
    pub entries: Vec<u8>,
}

/// Asking for a table that is not in use would load it.
fn is_in_use(family: IpFamily) -> bool {
    let name = if family == IpFamily::V4 { "ip" } else { "ip6" };
    match fs::read_to_string(format!("/proc/thread-self/net/{name}_tables_names")) {
        Ok(names) => names.lines().any(|it| it == "filter"),
        // Only root may read the list.
        Err(error) => {
            error.kind() == io::ErrorKind::PermissionDenied
                && Path::new(&format!("/sys/module/{name}table_filter")).exists()
        }
    }
}

pub fn read(family: IpFamily) -> Option<FilterTable> {
    // The last is the place of `target_offset` in a rule.
    let (domain, level, target_at) = match family {
        _ if !is_in_use(family) => return None,
        IpFamily::V4 => (Domain::IPV4, libc::SOL_IP, 88),
        IpFamily::V6 => (Domain::IPV6, libc::SOL_IPV6, 140),
    };
    let socket = Socket::new(domain, Type::DGRAM, None).ok()?;
    let ask = |option, size: usize, entries_size: u32| {
        let (mut bytes, mut length) = (vec![0u8; size], size as libc::socklen_t);
        bytes[..6].copy_from_slice(b"filter");
        bytes[NAME..NAME + 4].copy_from_slice(&entries_size.to_ne_bytes());
        #[expect(unsafe_code, reason = "no library that we have reads iptables")]
        // SAFETY: the kernel writes at most `length` bytes.
        let result =
            unsafe { libc::getsockopt(socket.as_raw_fd(), level, option, bytes.as_mut_ptr().cast(), &mut length) };
        (result == 0).then_some(bytes)
    };
    let layout = ask(GET_INFO, INFO, 0)?;
    let (size, start) = (word(&layout, SIZE)?, (NAME + 4).next_multiple_of(align_of::<u64>()));
    let entries = ask(GET_ENTRIES, start + size as usize, size)?.split_off(start);
    let policy = entries.get(word(&layout, POLICY)? as usize..)?;
    let target = u16::from_ne_bytes(*policy.get(target_at..)?.first_chunk()?);
    let drops_by_default = word(policy, usize::from(target) + NAME)? == DROP;
    let has_forward_rules = word(&layout, FIRST_RULE) != word(&layout, POLICY);
    Some(FilterTable { layout, drops_by_default, has_forward_rules, entries })
}
