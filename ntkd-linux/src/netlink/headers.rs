//! The fixed headers that come before a route netlink message's attributes. Numbers are in the host's byte order.

/// A C struct of the kernel's, as bytes.
pub trait FixedHeader: Sized {
    fn write(&self, bytes: &mut Vec<u8>);

    /// The header at the start of `bytes`, and the bytes after it. `None` if there are too few.
    fn read(bytes: &[u8]) -> Option<(Self, &[u8])>;
}

/// Declares a header whose integer fields follow each other with no gaps, so padding has to be spelt out.
macro_rules! header {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $integer:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $integer,)*
        }

        impl FixedHeader for $name {
            fn write(&self, bytes: &mut Vec<u8>) {
                $(bytes.extend(self.$field.to_ne_bytes());)*
            }

            fn read(bytes: &[u8]) -> Option<(Self, &[u8])> {
                $(let ($field, bytes) = bytes.split_first_chunk()?;)*
                Some((Self { $($field: <$integer>::from_ne_bytes(*$field),)* }, bytes))
            }
        }
    };
}

header! {
    /// `struct ifinfomsg`.
    InterfaceHeader {
        family: u8,
        padding: u8,
        /// `ARPHRD_*`.
        hardware_type: u16,
        index: u32,
        /// `IFF_*`.
        flags: u32,
        /// Which of the flags a request changes.
        change_mask: u32,
    }
}

impl InterfaceHeader {
    /// Turns `flags` on, and leaves the interface's other flags as they are.
    pub fn setting(flags: libc::c_int) -> Self {
        Self { flags: flags as u32, change_mask: flags as u32, ..Self::default() }
    }
}

header! {
    /// `struct ifaddrmsg`.
    AddressHeader {
        family: u8,
        prefix_length: u8,
        /// The low eight of the `IFA_F_*` flags.
        flags: u8,
        scope: u8,
        index: u32,
    }
}

header! {
    /// `struct rtmsg`.
    RouteHeader {
        family: u8,
        destination_length: u8,
        source_length: u8,
        tos: u8,
        /// Too small for most tables, so `RTA_TABLE` is used in its place.
        table: u8,
        protocol: u8,
        scope: u8,
        /// `RTN_*`.
        kind: u8,
        /// `RTM_F_*`, and the `RTNH_F_*` of a route's only next hop.
        flags: u32,
    }
}

header! {
    /// `struct rtnexthop`, which starts each next hop in `RTA_MULTIPATH`.
    NextHopHeader {
        /// Of this header and the next hop's attributes.
        length: u16,
        /// `RTNH_F_*`.
        flags: u8,
        extra_weight: u8,
        index: u32,
    }
}

header! {
    /// `struct ndmsg`.
    NeighbourHeader {
        family: u8,
        padding: u8,
        more_padding: u16,
        index: u32,
        /// `NUD_*`.
        state: u16,
        /// `NTF_*`.
        flags: u8,
        kind: u8,
    }
}

header! {
    /// `struct fib_rule_hdr`.
    RuleHeader {
        family: u8,
        destination_length: u8,
        source_length: u8,
        tos: u8,
        table: u8,
        reserved: u16,
        /// `FR_ACT_*`.
        action: u8,
        flags: u32,
    }
}

header! {
    /// `struct netconfmsg`, padded to the attributes' alignment.
    NetconfHeader {
        family: u8,
        padding: u8,
        more_padding: u16,
    }
}

header! {
    /// `struct nhmsg`.
    NextHopObjectHeader {
        family: u8,
        scope: u8,
        protocol: u8,
        reserved: u8,
        flags: u32,
    }
}

header! {
    /// `struct ifaddrlblmsg`.
    AddressLabelHeader {
        family: u8,
        reserved: u8,
        prefix_length: u8,
        flags: u8,
        index: u32,
        sequence: u32,
    }
}

header! {
    /// `struct nfgenmsg`.
    NetfilterHeader {
        family: u8,
        version: u8,
        resource: u16,
    }
}

header! {
    /// `struct genlmsghdr`.
    GenericHeader {
        command: u8,
        version: u8,
        reserved: u16,
    }
}

header! {
    /// `struct nlmsgerr`: a negative error number, and the `struct nlmsghdr` of the request that was refused.
    ErrorHeader {
        error: i32,
        length: u32,
        kind: u16,
        flags: u16,
        sequence: u32,
        port: u32,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The number of bytes that a header takes, once it is known to write back what it read.
    fn size<H: FixedHeader>() -> usize {
        let bytes = Vec::from_iter(1..=32);
        let (header, rest) = H::read(&bytes).unwrap();
        let mut written = Vec::new();
        header.write(&mut written);
        assert_eq!([&written, rest].concat(), bytes);
        assert!(H::read(&written[1..]).is_none());
        written.len()
    }

    #[test]
    fn headers_have_the_kernels_sizes_and_write_what_they_read() {
        assert_eq!([size::<InterfaceHeader>(), size::<AddressHeader>(), size::<RouteHeader>()], [16, 8, 12]);
        assert_eq!([size::<NextHopHeader>(), size::<NeighbourHeader>(), size::<RuleHeader>()], [8, 12, 12]);
        assert_eq!([size::<NetconfHeader>(), size::<GenericHeader>(), size::<ErrorHeader>()], [4, 4, 20]);
        assert_eq!(
            [size::<NextHopObjectHeader>(), size::<AddressLabelHeader>(), size::<NetfilterHeader>()],
            [8, 12, 4]
        );
    }
}
